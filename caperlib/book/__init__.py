"""The book: the kit that chapters use, and the machinery that builds the site from them."""

from caperlib.book.kit.chapter import Chapter

__all__ = ["Chapter"]
