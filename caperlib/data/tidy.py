"""Turn the files of each public data set into plain tables.

In the visit tables a visit that was not made keeps its row, with a blank response.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.formats.rfiles import read_r


def mallard(path: Path) -> pd.DataFrame:
    """site, visit, count, ivel, date, elev, length, forest; covariates come standardised."""
    objects = read_r(path)
    by_visit = {"count": objects["mallard.y"], **objects["mallard.obs"]}
    return _visits(_plain(objects["mallard.site"]), by_visit)


def crossbill(path: Path) -> pd.DataFrame:
    """site, year, visit, detected, date (day of the season), ele (m), forest (%), surveys."""
    wide = _plain(read_r(path)["crossbill"])
    by_visit = {"detected": wide.filter(regex="^det"), "date": wide.filter(regex="^date")}
    return _visits(wide[["ele", "forest", "surveys"]], by_visit, year=range(1999, 2008))


def woodthrush(path: Path) -> pd.DataFrame:
    """site, visit, detected."""
    detections = read_r(path)["woodthrush.bin"]
    return _visits(pd.DataFrame(index=range(len(detections))), {"detected": detections})


def woodpecker(path: Path) -> pd.DataFrame:
    """site, year, visit, count, date, time (min), x, y, nsurveys, elevation (m), forest (%),
    route_length (km), observer."""
    wide = _plain(read_r(path)["greenWoodpecker"])
    sites = wide.iloc[:, :6].rename(columns={"route.length": "route_length"})
    by_visit = {name: wide.filter(regex=rf"\d\.{name}$") for name in ("count", "date", "time")}
    observers = wide.filter(like="observer").to_numpy().repeat(3)
    return _visits(sites, by_visit, year=range(2004, 2018)).assign(observer=observers)


def swisstits(path: Path) -> pd.DataFrame:
    """site, year, visit, species (six tits), count, date (1 is 1 April), duration (min),
    elevation (m), forest (%), route_length (km). A site is a square of 1 km2."""
    data = read_r(path)["SwissTits"]
    names = {"elev": "elevation", "forest": "forest", "rlength": "route_length"}
    sites, counts = _plain(data["sites"])[list(names)].rename(columns=names), data["counts"]
    years, tables = counts["year"].values.astype(int), {}
    for k, species in enumerate(counts["species"].values):
        arrays = {"count": counts[..., k], "date": data["date"], "duration": data["dur"]}
        by_visit = {name: np.asarray(own).swapaxes(1, 2) for name, own in arrays.items()}
        tables[species] = _visits(sites, by_visit, year=years)
    return _of_species(tables)


def montana(path: Path) -> pd.DataFrame:
    """site, year, survey, count. Some rows repeat a site, year and survey number; all are kept.

    The file's other columns are constant, and its county label is wrong.
    """
    return pd.read_csv(path)[["Site", "Year", "Survey", "Count"]].rename(columns=str.lower)


def pyrenees(*paths: Path) -> dict[str, pd.DataFrame]:
    """lekcounts, gridSearch and gridFrame, with the authors' column names and codes."""
    return {str(name): _plain(table) for path in paths for name, table in read_r(path).items()}


def golftees(path: Path) -> dict[str, Any]:
    """clusters (cluster, x, y, size, exposure, type), detections (cluster by observer), raw."""
    raw = read_r(path)["standrews.samp.cr"]
    fields = ["groupID", "posx", "posy", "groupsize", "exposure", "types"]
    clusters = _plain(pd.DataFrame({name: raw["population"][name] for name in fields}))
    clusters.columns = ["cluster", "x", "y", "size", "exposure", "type"]
    found = np.asarray(raw["capture"], dtype=int)
    observers = pd.RangeIndex(1, found.shape[1] + 1, name="observer")
    detections = pd.DataFrame(found, pd.Index(clusters["cluster"]), observers)
    return {"clusters": clusters, "detections": detections, "raw": raw}


def blackbear(path: Path) -> dict[str, Any]:
    """captures (animal, occasion, trap, sex), traps (trap, x, y), mask (x, y), secr_fits (model,
    term, estimate, se, loglik), raw. Coordinates are metres; a mask cell is 25 ha."""
    raw = read_r(path, keep_attributes=("capthist",))
    survey = raw["blackbearCH"]
    history = survey["value"]
    animals, _, trap_names = (np.asarray(labels) for labels in survey["dimnames"])
    animal, occasion, trap = np.nonzero(np.asarray(history))
    captures = pd.DataFrame({"animal": animals[animal], "occasion": occasion + 1})
    captures["trap"] = trap_names[trap]
    captures["sex"] = np.asarray(survey["covariates"]["sex"])[animal]
    traps = _plain(survey["traps"])
    traps.insert(0, "trap", trap_names)
    fits = []
    for name in ("blackbear.0", "blackbear.h2bk"):
        fit, se = raw[name]["fit"], np.sqrt(np.diag(raw[name]["beta.vcv"]))
        terms = pd.DataFrame({"model": name, "term": raw[name]["betanames"]})
        fits.append(terms.assign(estimate=fit["estimate"], se=se, loglik=-fit["value"][0]))
    return {
        "captures": captures,
        "traps": traps,
        "mask": raw["blackbear.0"]["mask"].rename(columns=str).reset_index(drop=True),
        "secr_fits": pd.concat(fits, ignore_index=True),
        "raw": raw,
    }


def genotypes(path: Path) -> dict[str, pd.DataFrame]:
    """samples (sampleId, samplingData, sex, LOC1a ... LOC10b); a failed allele is blank."""
    samples = _plain(read_r(path)["amExample5"])
    alleles = samples.filter(regex="^LOC").astype(int)
    samples[alleles.columns] = alleles.where(alleles != -99).astype(float)
    samples["sex"] = samples["sex"].where(samples["sex"] != "-99")
    return {"samples": samples}


def ovenbird(path: Path) -> pd.DataFrame:
    """site, visit (the period of first detection), count, ufc, trba."""
    survey = read_r(path)["ovendata.list"]
    return _visits(_plain(survey["covariates"])[["ufc", "trba"]], {"count": survey["data"]})


def scrubjay(points: Path, island: Path) -> dict[str, pd.DataFrame]:
    """points (site, visit (a class of 100 m), count, x, y, elevation (m), forest, chaparral) and
    island (cells of 9 ha, with the same covariates; but, as in the file, elevation is in feet)."""
    wide = _plain(read_r(points)["issj"])
    counts = wide.filter(like="issj")
    return {
        "points": _visits(wide.drop(columns=counts.columns), {"count": counts}),
        "island": _plain(read_r(island)["cruz"]),
    }


def monaughty(path: Path) -> pd.DataFrame:
    """A row for each capercaillie seen: line, length (km), distance (m), size, region, area (ha).

    The file lumps the 240 km of transect into one line.
    """
    names = ["Sample.Label", "Effort", "distance", "size", "Region.Label", "Area"]
    records = _plain(read_r(path)["capercaillie"])[names]
    return records.set_axis(["line", "length", "distance", "size", "region", "area"], axis=1)


def bullfrog(path: Path) -> pd.DataFrame:
    """site, visit, detected, effort (less its mean), survey_type (0 or 1), reed (1 if present)."""
    wide = _plain(read_r(path)["bullfrog"])
    stems = {"detected": "V", "effort": "Effort", "survey_type": "Type"}
    by_visit = {name: wide.filter(regex=rf"^{stem}\d$") for name, stem in stems.items()}
    return _visits(pd.DataFrame({"reed": wide["Reed.presence"]}), by_visit)


def hubbardbrook(survey: Path, forest: Path) -> dict[str, pd.DataFrame]:
    """``visits``: site, visit, species, detected, day (of the year), time (minutes after
    midnight), elevation (m), x, y (m). ``grid``: x, y, elevation, in cells over the forest."""
    data = read_r(survey)["hbef2015"]
    east, north = np.asarray(data["coords"]).T
    sites = pd.DataFrame({"elevation": np.ravel(data["occ.covs"]), "x": east, "y": north})
    when = {"day": data["det.covs"]["day"], "time": data["det.covs"]["tod"]}
    by_species = zip(data["y"].coords[data["y"].dims[0]].values, np.asarray(data["y"]), strict=True)
    visits = _of_species({name: _visits(sites, {"detected": y, **when}) for name, y in by_species})
    cells = _plain(read_r(forest)["hbefElev"])[["Easting", "Northing", "val"]]
    return {"visits": visits, "grid": cells.set_axis(["x", "y", "elevation"], axis=1)}


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Give an R data frame NumPy types: whole numbers with no gaps are integers."""
    columns = {}
    for name, column in table.reset_index(drop=True).items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            columns[str(name)] = values.astype(int) if np.all(values % 1 == 0) else values
        else:
            columns[str(name)] = column.to_numpy(dtype=object)
    return pd.DataFrame(columns)


def _visits(sites: pd.DataFrame, by_visit: dict[str, Any], **axes: Any) -> pd.DataFrame:
    """Unroll arrays that run by site, any ``axes`` and visit, and add the sites' covariates."""
    table = pd.DataFrame({str(name): np.asarray(x, float).ravel() for name, x in by_visit.items()})
    table = table.mask(table.isna())  # R's NA is a kind of NaN that makes NumPy warn.
    axes = {"site": range(1, len(sites) + 1), **axes}
    axes["visit"] = range(1, len(table) // np.prod([len(own) for own in axes.values()]) + 1)
    keys = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return pd.concat([keys, table, sites.iloc[keys["site"] - 1].set_axis(keys.index)], axis=1)


def _of_species(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    for species, table in tables.items():
        table.insert(table.columns.get_loc("visit") + 1, "species", str(species))
    return pd.concat(tables.values(), ignore_index=True)


_TABLES: list[Any] = [montana, mallard, crossbill, woodthrush, woodpecker, swisstits, ovenbird]
_TABLES += [monaughty, bullfrog]
_SEVERAL = [pyrenees, golftees, blackbear, genotypes, scrubjay, hubbardbrook]
LOADERS: dict[str, Any] = {loader.__name__: loader for loader in [*_TABLES, *_SEVERAL]}
