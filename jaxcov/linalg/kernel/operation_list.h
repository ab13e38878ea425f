// What the kernel implements. The binding checks each call against this list, and cpu.py reads it.
//
// OPERATION(its name in the table, "operands -> results", how many settings)
//
// Every buffer has one batch axis and then the axes in brackets, of which each letter is one.
// Types: z is the data's, real or complex, and c the same if it must be complex. r is real in that
// precision. i is int32, u is uint32 and b is bool.
OPERATION(eigh, "z[NN] -> r[N] z[NN]", 0)
OPERATION(principal, "z[KN] -> r[N] z[NN]", 0)
OPERATION(frobenius_projection, "z[NN] r[] r[] -> z[NN]", 0)
OPERATION(frobenius_eigenpairs, "z[NN] r[] r[] -> z[NN] r[N] z[NN]", 0)
OPERATION(frobenius_change, "z[NN] r[N] r[] r[] z[NN] r[] r[] -> z[NN]", 0)
OPERATION(frobenius_change_transpose, "z[NN] r[N] r[] r[] z[NN] -> z[NN] r[] r[]", 0)
OPERATION(balanced, "r[N] r[] r[] -> r[N] b[N]", 1)
OPERATION(balanced_tangent_transpose, "r[N] r[] r[] r[N] -> r[N] r[] r[]", 1)
OPERATION(white_floor, "r[R] r[] r[] -> r[]", 0)
OPERATION(white_floor_tangent_transpose, "r[R] r[] r[] r[] -> r[R] r[]", 0)
OPERATION(refined_floor, "r[] r[R] r[] r[] -> r[]", 0)
OPERATION(spectrum_change_transpose, "z[KN] z[RN] r[] z[RN] r[R] -> z[KN]", 0)
OPERATION(power_change_transpose, "z[AN] z[RN] r[S] r[S] r[S] r[] z[AN] -> z[RN] r[S]", 1)
OPERATION(gram, "z[KN] -> z[KK]", 0)
OPERATION(outer, "z[KN] -> z[NN]", 0)
OPERATION(inner, "z[AN] z[BN] -> z[AB]", 0)
OPERATION(combine, "z[AB] z[BN] -> z[AN]", 0)
OPERATION(power, "z[AN] z[BN] r[B] -> r[A]", 0)
OPERATION(filtered, "z[BN] r[B] z[AN] -> z[AN]", 0)
OPERATION(filtered_transpose, "z[BN] r[B] z[AN] -> z[AN]", 0)
OPERATION(window_outer, "z[KN] -> z[WW]", 2)
OPERATION(support, "z[KN] r[N] -> r[] r[]", 0)
OPERATION(order_statistic, "r[R] -> r[W]", 5)
OPERATION(best_beam, "c[CN] r[D] c[CN] c[DN] i[PQ] i[DA] -> r[RC]", 1)
OPERATION(normal, "u[W] u[] -> c[KN]", 2)
OPERATION(coloured_normal, "u[W] u[] c[NN] -> c[KN]", 1)
