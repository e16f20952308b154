"""How solvers are compiled and driven, inside and outside a caller's `jit`."""
