"""What is known of JAX's primitives and functions, by name. A primitive that is not listed here may jump."""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


CALLS = names("jit pjit closed_call checkpoint remat2 custom_jvp_call custom_vjp_call custom_vmap_call composite")

# Each entry of the result is an entry of the first operand.
COPIES = names(
    """broadcast_in_dim broadcast_to convert_element_type copy copy_p device_put dynamic_slice gather name reshape rev
    slice split squeeze stage stop_gradient tile transpose unstack layout_constraint reshard sharding_constraint pvary
    nonbatchable jaxmc_with_tangent"""
)
# These are infinite where an operand is, so they pass a pole on. Any other might bound it, and so make it a jump.
UNBOUNDED = COPIES | names(
    """abs add add_any concatenate cumsum div dot_general dynamic_update_slice integer_pow mul neg pad pow reduce_sum
    select_n sqrt square stack sub"""
)
# Defined on one side of a pole alone.
LOGARITHMS = names("log log1p log2 log2p1")
SMOOTH = (UNBOUNDED | LOGARITHMS) | names(
    """acosh asinh atan atanh atanpi cos cosh cospi exp exp2 exp2m1 expm1 logistic rsqrt sin sinh sinpi tan tanh tanpi
    fma fmuladd nextafter one_minus_square polynomial complex conj imag real fft
    digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma regularized_incomplete_beta zeta
    conv_general_dilated cumlogsumexp cumprod dot_general_ext ragged_dot_general reduce_prod reduce_window_sum
    scatter scatter-add scatter-mul scatter-sub optimization_barrier select_if_vmap tie zeros_like
    cholesky cholesky_update eig geqrf hessenberg householder_product ormqr qr schur symmetric_product
    triangular_solve tridiagonal tridiagonal_solve"""
)
KINKS = names(
    """abs acos acospi asin asinpi bessel_i0e bessel_i1e clamp cummax cummin eigh max min reduce_max reduce_min
    reduce_window_max reduce_window_min scatter-max scatter-min sort svd"""
)
# These have a kink where their first operand touches 0, as in √(x²).
ROOTS = names("sqrt cbrt pow")
# These are as smooth as the programs among their parameters.
COMBINATORS = names("scan while cond custom_linear_solve linear_call reduce reduce_window")

# JAX's own functions that compare numbers only to choose between formulas which meet, and that behind `from_normal`.
SMOOTH_FUNCTIONS = names(
    """logaddexp logaddexp2 logsumexp logsumexp_impl softmax log_softmax squareplus ndtr log_ndtr ndtri sinc xlogy
    det inv solve continuous_quantile"""
)
KINKED_FUNCTIONS = names("relu relu6 elu celu selu leaky_relu hard_tanh sparse_plus hypot")

POSITIVE = names("cosh exp exp2 logistic ndtr softmax squareplus")
NON_NEGATIVE = names("abs hypot relu rsqrt sqrt square")
