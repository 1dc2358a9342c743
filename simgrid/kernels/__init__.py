"""All that touches numba's internals: the decorators, the cache, linking and vector lanes."""
