"""The PyTensor ``Op``s that hand compiled kernels, and their data, to PyMC."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from caperlib.core.layout import lay_out
from caperlib.core.likelihood import Likelihood
from caperlib.design.linear import multiply, multiply_transposed
from caperlib.numerics import compiled
from caperlib.sources import digest_of, source_digest


class FunctionOp(Op):
    """An ``Op`` that calls ``function``, which returns a tuple if there are several outputs."""

    __props__: tuple[str, ...] = ()
    function: Any

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        results = self.function(*inputs)
        results = results if isinstance(results, tuple) else (results,)
        for storage, result in zip(output_storage, results, strict=False):
            storage[0] = result

    @property
    def key(self) -> str | None:
        """The key of the compiled code in disk caches, or ``None`` if its source is unavailable."""
        source = source_digest(self.function.__module__)
        return source and digest_of(source, source_digest(__name__), self.function.__qualname__)

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3

        def L_op(self, *arguments: Any) -> Any:  # type: ignore[override]
            return self.pullback(*arguments)  # type: ignore[attr-defined]


class DataOp(FunctionOp):
    """Depends on the data alone, so ``caperlib.sample`` evaluates it once."""


class Fixed(DataOp):
    """A constant whose values and length the compiler does not see."""

    view_map = {0: [0]}
    function = staticmethod(numba.njit(lambda values: values))

    def make_node(self, *inputs: Any) -> Apply:
        values = pt.as_tensor(inputs[0])
        return Apply(self, [values], [pt.tensor(dtype=values.dtype, shape=(None,) * values.ndim)])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


def fixed(values: Any) -> Any:
    """Data for a graph that models of any size can share.

    ``pm.Data`` would do that too. But given a trace without its ``constant_data``, PyMC assumes
    that such data have changed, and draws all that depends on them from the prior.
    """
    return Fixed()(np.array(values))


class Linear(FunctionOp):
    """``matrix @ vector + offset``, from the three arrays of a sparse matrix."""

    function = staticmethod(multiply)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place == 3] for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [*_disconnected(3), _Transposed()(*inputs[:3], cotangents[0]), *_disconnected(1)]


class _Transposed(FunctionOp):
    function = staticmethod(multiply_transposed)
    make_node = Linear.make_node


class OfLength(FunctionOp):
    """Replaces ``pt.specify_shape`` for a vector, whose error message compiles slowly."""

    view_map = {0: [0]}

    @staticmethod
    @compiled
    def function(vector: np.ndarray, length: np.ndarray) -> np.ndarray:
        if len(vector) != length.item():
            raise AssertionError("A parameter needs one value for each site, or for each visit.")
        return vector

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [inputs[0], pt.as_tensor(inputs[1])], [pt.dvector()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], *_disconnected(1)]


class _BySite(FunctionOp):
    """``gradient * weight[site]``, at no cost in the usual case that every site counts once."""

    view_map = {0: [0]}
    make_node = Linear.make_node

    @staticmethod
    @compiled
    def function(gradient: np.ndarray, weight: np.ndarray, site: np.ndarray) -> np.ndarray:
        others = 0
        for i in range(len(weight)):
            others += weight[i] != 1
        if not others:
            return gradient
        weighed = np.empty(len(gradient))
        for k in range(len(gradient)):
            weighed[k] = gradient[k] * weight[site[k]]
        return weighed


class Arrange(DataOp):
    """Turns the responses, ``surveyed`` and an index into the arrays that a kernel takes.

    The outputs are the numbers of responses, sites and seasons; whether each site's responses are
    possible; the place and the site of each visit; and what the likelihood prepares.
    """

    __props__ = ("likelihood",)
    _last: tuple[Any, Any] = (None, None)

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, *inputs: Any) -> Apply:
        empty = self.likelihood.prepare(np.zeros(0, np.int64), np.zeros(1, np.int64))
        data = [pt.tensor(dtype=array.dtype, shape=(None,) * array.ndim) for array in empty]
        counts, valid = [pt.lscalar() for _ in range(3)], pt.vector(dtype="bool")
        return Apply(self, list(inputs), [*counts, valid, pt.lvector(), pt.lvector(), *data])

    def function(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Caches its last result: with ``pm.Data`` responses, PyMC calls it for every gradient."""
        asked, (known, results) = [(x.shape, x.tobytes()) for x in inputs], self._last
        if asked != known:
            results = self._arrange(*inputs)
            self._last = asked, results
        return tuple(np.array(result) for result in results)

    def _arrange(self, responses: np.ndarray, *design: np.ndarray) -> tuple[Any, ...]:
        layout = lay_out(self.likelihood, responses.shape, *design)
        y, site = responses.ravel()[layout.cells], layout.unit // layout.seasons
        possible, sites = self.likelihood.possible(y), np.prod(layout.sites, dtype=np.int64)
        valid = np.bincount(site, ~possible, sites) == 0
        data = self.likelihood.prepare(np.where(possible, y, 0).astype(np.int64), layout.start)
        return responses.size, sites, layout.seasons, valid, layout.cells, site, *data

    @property
    def key(self) -> None:
        return None


class KernelOp(FunctionOp):
    """Returns a log-likelihood, then its gradient in each of the last inputs."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        data = len(node.inputs) - len(node.outputs) + 1
        return [[place >= data] * len(node.outputs) for place in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        data = len(inputs) - len(outputs) + 1
        if all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return [*_disconnected(data), *self.weigh(cotangents[0], inputs, outputs[1:])]
        reason = "Kernels have no second derivative."
        refused = [
            grad_not_implemented(self, data + j, x, reason) for j, x in enumerate(inputs[data:])
        ]
        return [*_disconnected(data), *refused]

    @property
    def structure(self) -> str:
        """All that the graph of its gradient depends on."""
        return type(self).__name__

    def weigh(self, weight: Any, inputs: Any, gradients: Any) -> list[Any]:
        """The gradients of the weighted sum of the log-likelihood."""
        return [weight * gradient for gradient in gradients]


class SiteKernel(KernelOp):
    """A family's kernel. Its first input is the site of each visit; the kernel takes the rest."""

    __props__ = ("likelihood", "parts")

    def __init__(self, likelihood: Likelihood, parts: tuple[str, ...]) -> None:
        self.likelihood, self.parts = likelihood, parts

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dvector() for _ in range(1 + len(self.likelihood.parameters))]
        return Apply(self, list(inputs), outputs)

    def function(self, _: np.ndarray, *arguments: np.ndarray) -> tuple[np.ndarray, ...]:
        return type(self.likelihood).kernel(*arguments)

    def weigh(self, weight: Any, inputs: Any, gradients: Any) -> list[Any]:
        weighed = []
        for (name, parameter), gradient in zip(
            self.likelihood.parameters.items(), gradients, strict=True
        ):
            if name not in self.parts:
                weighed.append(gradient)
            elif parameter.per == "site":
                weighed.append(gradient * weight)
            elif parameter.per == "visit":
                weighed.append(_BySite()(gradient, weight, inputs[0]))
            else:
                weighed.append((gradient.reshape((weight.shape[0], -1)) * weight[:, None]).ravel())
        return weighed

    @property
    def structure(self) -> str:
        return repr(
            [(name in self.parts, own.per) for name, own in self.likelihood.parameters.items()]
        )

    @property
    def key(self) -> str | None:
        kind = type(self.likelihood)
        sources = [
            source_digest(name) for name in (kind.kernel.__module__, kind.__module__, __name__)
        ]
        return digest_of(*sources, kind.__name__, self.parts) if all(sources) else None


class TotalKernel(KernelOp):
    """Any Python function from a vector to a log-likelihood and its gradient, for a Potential."""

    __props__ = ("total",)

    def __init__(self, total: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> None:
        self.total = total

    def make_node(self, *inputs: Any) -> Apply:
        vector = pt.as_tensor(inputs[0], ndim=1).astype("float64")
        return Apply(self, [vector], [pt.dscalar(), pt.dvector()])

    def function(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.total(np.array(vector))
        return np.asarray(value, dtype=float), np.array(gradient, dtype=float)

    @property
    def key(self) -> None:
        return None


def _disconnected(count: int) -> list[Any]:
    return [DisconnectedType()() for _ in range(count)]


@register_funcify_and_cache_key(FunctionOp)
def _for_numba(op: FunctionOp, node: Apply, **_: Any) -> tuple[Any, str | None]:
    function, count = op.function, len(node.outputs)
    if isinstance(op, SiteKernel):
        kernel = type(op.likelihood).kernel

        def call(site: np.ndarray, *arguments: Any) -> Any:
            return kernel(*arguments)[:count]

    elif isinstance(function, numba.core.dispatcher.Dispatcher):

        def call(*arguments: Any) -> Any:  # type: ignore[misc]
            return function(*arguments)

    else:
        types = numba.typeof(tuple(np.zeros([1] * x.type.ndim, x.type.dtype) for x in node.outputs))

        def python(arguments: Any) -> Any:
            return function(*arguments)

        def call(*arguments: Any) -> Any:  # type: ignore[misc]
            with numba.objmode(results=types):
                results = python(arguments)
            return results

    return numba.njit(call, no_cpython_wrapper=True, no_cfunc_wrapper=True), op.key
