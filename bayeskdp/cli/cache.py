"""The commands' name for the compilation cache."""

from bayeskdp.io.cache import trim, use_compilation_cache

__all__ = ["trim", "use_compilation_cache"]
