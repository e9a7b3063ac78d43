"""How the sampler's kernels are compiled."""

from cooploc.inference import jit

entry = jit.kernel(allocates=False)
kernel = jit.kernel(inner=True, allocates=False)
inlined = jit.kernel(inner=True, allocates=False, forceinline=True)
