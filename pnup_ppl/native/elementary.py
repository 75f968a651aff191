"""The elementary functions as graphs of primitive operations, right to a few roundings.

Each reduces its argument to a short interval and evaluates a polynomial there. Rare arguments go to
the C library, which costs one predictable branch while no lane has one. Results below the smallest
normal number may be 0, as they are in XLA.
"""

from __future__ import annotations

import decimal
import math
import struct
import sys
from fractions import Fraction

from pnup_ppl.native.graph import Value, apply, equal, larger, library, smaller, unequal, where
from pnup_ppl.native.series import economised, estrin, parts

_TINY = sys.float_info.min
_MANTISSA_BITS = 52
_BIAS = 1023
_SIGN_BIT = -(2**63)
_ROOT_HALF_BITS: int = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]

# Floats near this one are 1 apart. So a sum with it is rounded to a whole number, and the sum's low
# bits hold that number in two's complement. AVX2 has no instruction for the conversion.
_ROUNDER = 1.5 * 2**52

# The high part of log 2 has 42 bits, so that its product with any exponent is exact.
_LN2 = Fraction(decimal.Context(prec=40).ln(2))
_LN2_HIGH = round(_LN2 * 2**42) / 2**42
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
_HALF_PI_PARTS = parts(Fraction("3.14159265358979323846264338327950288419716939937510582") / 2, 3)
_THIRD, _THIRD_LOW = parts(Fraction(1, 3), 2)

# Three parts of π/2 reduce angles up to this size with a relative error near one rounding.
_LARGEST_ANGLE = 1e9
# Up to this size of x, both exp(x) and exp(−x) are normal numbers.
_LARGEST_EXPONENT = 708.0
# Up to this exponent, the quick power is right to two units in the last place. Of a base up to
# this size, or down to its inverse, the result is a normal number.
_LARGEST_POWER = 4.0
_LARGEST_BASE = 1e60
# Beyond this size of x, exp(−x) is lost in a sum with 1.
_SATURATION = 40.0

# (exp r − 1 − r)/r², for |r| ≤ log(2)/2.
_EXP = economised(lambda n: 1 / math.factorial(n + 2), 10, -0.3466, 0.3466)
# 2(atanh s − s)/s³ and (atanh s − s − s³/3)/s⁵ in s², for |s| ≤ (√2 − 1)/(√2 + 1).
_LOG = economised(lambda n: 2 / (2 * n + 3), 7, 0.0, 0.02944)
_LOG_TAIL = economised(lambda n: 1 / (2 * n + 5), 8, 0.0, 0.02944)
# (sin r − r)/r³ and (cos r − 1)/r² in r², for |r| ≤ π/4.
_SIN = economised(lambda n: -((-1) ** n) / math.factorial(2 * n + 3), 6, 0.0, 0.6169)
_COS = economised(lambda n: -((-1) ** n) / math.factorial(2 * n + 2), 7, 0.0, 0.6169)


def exp(x: Value) -> Value:
    """Return 2ⁿ·exp(r), where x = n·log 2 + r."""
    n_bits, r = _reduced_by_ln2(x)
    value = where(x < math.log(_TINY), 0.0, _scaled(1 + _expm1_near_zero(r), n_bits))
    return where(x <= math.log(sys.float_info.max), value, x + math.inf)  # The sum keeps a NaN.


def exp2(x: Value) -> Value:
    """Return 2ⁿ·exp((x − n)·log 2), which is exact for a whole x."""
    n, n_bits = _nearest_whole(x, 1.0)
    value = _scaled(1 + _expm1_near_zero((x - n) * math.log(2)), n_bits)
    return where(x < _BIAS + 1, where(x < 1 - _BIAS, 0.0, value), x + math.inf)


def expm1(x: Value) -> Value:
    value = apply("copysign", _moderate_expm1(larger(-_SATURATION, x)), x)
    return library("expm1", x, needed=x > _LARGEST_EXPONENT, otherwise=value)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def sinh(x: Value) -> Value:
    """Return ±(e + e/(e + 1))/2 with e = expm1 |x|, in which nothing cancels."""
    e = _moderate_expm1(abs(x))
    value = apply("copysign", 0.5 * (e + e / (e + 1)), x)
    return library("sinh", x, needed=abs(x) > _LARGEST_EXPONENT, otherwise=value)


def cosh(x: Value) -> Value:
    n_bits, r = _reduced_by_ln2(abs(x))
    e = _scaled(1 + _expm1_near_zero(r), n_bits)
    return library("cosh", x, needed=~(abs(x) <= _LARGEST_EXPONENT), otherwise=0.5 * e + 0.5 / e)


def tanh(x: Value) -> Value:
    """Return ±e/(e + 2) with e = expm1 |2x|, in which nothing cancels."""
    e = _moderate_expm1(smaller(_SATURATION, 2 * abs(x)))
    return apply("copysign", e / (e + 2), x)


def log(x: Value) -> Value:
    """Return k·log 2 + log m, where x = 2ᵏ·m."""
    k, _, m = _decomposed(x)
    value = _fma(k, math.log(2), _log1p_near_zero(m - 1))
    return library("log", _flushed(x), needed=~is_normal(x), otherwise=value)


def log1p(x: Value) -> Value:
    """Return k·log 2 + log m, where 1 + x = 2ᵏ·m.

    The rounded sum only chooses k. Then m − 1 = 2⁻ᵏ·x + (2⁻ᵏ − 1) keeps all the digits of x.
    """
    k, k_bits, _ = _decomposed(1 + x)
    scale = _scaled(1.0, -k_bits)
    value = _fma(k, math.log(2), _log1p_near_zero(_fma(scale, x, scale - 1)))
    is_usual = (x > -1) & (x < 1 / _TINY)
    return library("log1p", x, needed=~is_usual, otherwise=apply("copysign", value, x))


def power(x: Value, y: Value) -> Value:
    """Return 2ʸᵏ·exp(y·log m), where x = 2ᵏ·m. This is the quick way for a Hill function.

    The products y·k and y·(m − 1) are taken exactly. What log m differs from m − 1 is so small that
    its error shows only under a large exponent.
    """
    k, _, m = _decomposed(x)
    f = m - 1
    s = f / (m + 1)
    square = s * s
    rest = (y * s) * (square * estrin(square, _LOG) - f)
    leading = apply("product", y, f)
    n, n_bits = _nearest_whole(_fma(leading + rest, 1 / math.log(2), y * k), 1.0)
    twos, (ln2, ln2_low) = _fma(y, k, -n), parts(_LN2, 2)
    r = _fma(twos, ln2, leading) + (twos * ln2_low + (_fma(y, f, -leading) + rest))
    value = _scaled(1 + _expm1_near_zero(r), n_bits)
    vanishes = equal(apply("bits", x), 0) & (y > 0)  # The power of −0 may be −0.
    is_usual = (x > 1 / _LARGEST_BASE) & (x < _LARGEST_BASE) & (abs(y) <= _LARGEST_POWER)
    otherwise = where(vanishes, 0.0, value)
    return library("any_pow", x, y, needed=~(is_usual | vanishes), otherwise=otherwise)


def any_power(x: Value, y: Value) -> Value:
    """Return ±exp(y·log |x|).

    The exponential multiplies the logarithm's relative error by up to 708, so the logarithm comes
    in two parts. A negative base with a whole exponent is common, and needs no library.
    """
    high, low = _half_log_in_parts(abs(x))
    twice = 2 * y
    exponent = twice * (high + low)
    n, n_bits = _nearest_whole(exponent, 1 / math.log(2))
    r = _fma(twice, high, n * -_LN2_HIGH) + _fma(twice, low, n * -_LN2_LOW)
    size = _scaled(1 + _expm1_near_zero(r), n_bits)

    is_whole = equal(apply("rint", y), y)
    is_odd = is_whole & unequal(apply("rint", 0.5 * y), 0.5 * y)
    value = apply("copysign", size, where(is_odd, x, 1.0))
    is_usual = is_normal(where(is_whole, abs(x), x)) & (abs(exponent) < _LARGEST_EXPONENT)
    return library("pow", _flushed(x), y, needed=~is_usual, otherwise=value)


def power_slope(x: Value, y: Value, result: Value) -> Value:
    """Return y·xʸ⁻¹ from the result xʸ, by one division unless that has left the normal range.

    It is 0 for y = 0 whatever x is, since the power is then constant.
    """
    is_zero = equal(x, 0.0)
    lowered = where(is_zero, where(equal(y, 1.0), 1.0, 0.0), result / x)
    is_usual = (is_zero & (y >= 1)) | (~is_zero & is_normal(abs(result)))
    lowered = library("pow", _flushed(x), y - 1, needed=~is_usual, otherwise=lowered)
    return where(equal(y, 0.0), 0.0, y * lowered)


def sin(x: Value) -> Value:
    quarters, sine, cosine = _reduced_by_half_pi(abs(x))
    value = _negated_by(_turned(quarters, sine, cosine), apply("bits", x))
    return library("sin", x, needed=abs(x) > _LARGEST_ANGLE, otherwise=value)


def cos(x: Value) -> Value:
    quarters, sine, cosine = _reduced_by_half_pi(x)
    value = _turned(quarters + 1, sine, cosine)
    return library("cos", x, needed=abs(x) > _LARGEST_ANGLE, otherwise=value)


def tan(x: Value) -> Value:
    quarters, sine, cosine = _reduced_by_half_pi(abs(x))
    is_even = equal(quarters & 1, 0)
    value = where(is_even, sine, -cosine) / where(is_even, cosine, sine)
    value = _negated_by(value, apply("bits", x))
    return library("tan", x, needed=abs(x) > _LARGEST_ANGLE, otherwise=value)


def fmod(x: Value, y: Value) -> Value:
    """Return x − trunc(x/y)·y exactly.

    Rounding can make the quotient one too large, which a negative remainder shows. With a tiny y
    that remainder could be flushed to zero, so the library takes over.
    """
    quotient = apply("trunc", abs(x) / abs(y))
    rest = _fma(-quotient, abs(y), abs(x))
    value = apply("copysign", where(rest < 0, rest + abs(y), rest), x)
    is_usual = (quotient < 2.0**_MANTISSA_BITS) & is_normal(abs(y) * 2.0**-_MANTISSA_BITS)
    return library("fmod", x, y, needed=~is_usual, otherwise=value)


def is_normal(x: Value) -> Value:
    """Return whether x is positive, finite and not subnormal."""
    return (x >= _TINY) & (x < math.inf)


def _fma(a: Value, b: Value, c: Value) -> Value:
    return apply("fma", a, b, c)


def _flushed(x: Value) -> Value:
    """Return a true zero for a subnormal number if the processor reads it as zero.

    A C library may tell such a number from zero by its bits and then compute with it.
    """
    return where(equal(x, 0.0), apply("copysign", 0.0, x), x)


def _nearest_whole(x: Value, factor: float) -> tuple[Value, Value]:
    """Return the whole number nearest to x·factor, as a real and in the low bits of a whole."""
    shifted = _fma(x, factor, _ROUNDER)
    return shifted - _ROUNDER, apply("bits", shifted)


def _scaled(x: Value, n_bits: Value) -> Value:
    """Return x·2ⁿ by a sum in the exponent's bits. Both x and the result must be normal."""
    return apply("from_bits", apply("shift_left", n_bits, _MANTISSA_BITS) + apply("bits", x))


def _negated_by(x: Value, bits: Value) -> Value:
    """Return −x where the highest of the bits is set, and x elsewhere."""
    return apply("from_bits", apply("bits", x) ^ (bits & _SIGN_BIT))


def _reduced_by_ln2(x: Value) -> tuple[Value, Value]:
    """Return the bits of n, and r, such that x = n·log 2 + r and |r| ≤ log(2)/2."""
    n, n_bits = _nearest_whole(x, 1 / math.log(2))
    return n_bits, (x + n * -_LN2_HIGH) + n * -_LN2_LOW


def _expm1_near_zero(r: Value) -> Value:
    return r + (r * r) * estrin(r, _EXP)


def _moderate_expm1(x: Value) -> Value:
    """Return 2ⁿ·expm1(r) + (2ⁿ − 1), for x whose exponential is a normal number."""
    n_bits, r = _reduced_by_ln2(x)
    scale = _scaled(1.0, n_bits)
    return scale * _expm1_near_zero(r) + (scale - 1)


def _decomposed(x: Value) -> tuple[Value, Value, Value]:
    """Return k as a real, k as a whole, and m, such that a normal x = 2ᵏ·m with √½ ≤ m < √2."""
    offset = apply("bits", x) + ((_BIAS << _MANTISSA_BITS) - _ROOT_HALF_BITS)
    biased = apply("shift_right", offset, _MANTISSA_BITS)
    k = apply("from_bits", biased | apply("bits", _ROUNDER)) - (_ROUNDER + _BIAS)
    m = apply("from_bits", (offset & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS)
    return k, biased - _BIAS, m


def _log1p_near_zero(f: Value) -> Value:
    """Return 2·atanh s with s = f/(2 + f).

    Its first term 2s is written as f − s·f, so that only a correction has the rounding of s.
    """
    s = f / (2 + f)
    square = s * s
    return (f - s * f) + (s * square) * estrin(square, _LOG)


def _half_log_in_parts(x: Value) -> tuple[Value, Value]:
    """Return two numbers whose sum is log(x)/2, with a relative error near 2⁻⁶³.

    That is k·log(2)/2 + s + s³/3 + s⁵/5 + … with s = (m − 1)/(m + 1). The first three terms make
    the high part. The low part holds the others, and each rounding error of the high part, which a
    fused operation recovers.
    """
    k, _, m = _decomposed(x)
    f = m - 1
    inverse = 1 / (m + 1)
    s = apply("product", f, inverse)
    square = apply("product", s, s)
    cube = apply("product", s, square)
    leading = _fma(k, _LN2_HIGH / 2, s)
    high = _fma(cube, _THIRD, leading)

    s_error = _fma(-s, f, _fma(-2.0, s, f)) * inverse
    cube_error = _fma(s, square, -cube) + s * _fma(s, s, -square)
    low = (_fma(k, _LN2_HIGH / 2, -leading) + s) + k * (_LN2_LOW / 2)
    low += s_error * (1 + square + square * square)  # The slope of atanh carries the error of s.
    low += _fma(cube, _THIRD, leading - high) + cube_error * _THIRD + cube * _THIRD_LOW
    return high, low + (cube * square) * estrin(square, _LOG_TAIL)


def _reduced_by_half_pi(x: Value) -> tuple[Value, Value, Value]:
    """Return the bits of n, sin r and cos r, such that x = n·π/2 + r and |r| ≤ π/4."""
    n, n_bits = _nearest_whole(x, 2 / math.pi)
    r = x
    for part in _HALF_PI_PARTS:
        r = _fma(n, -part, r)
    square = r * r
    return n_bits, r + (r * square) * estrin(square, _SIN), 1 + square * estrin(square, _COS)


def _turned(quarters: Value, sine: Value, cosine: Value) -> Value:
    """Return the sine of an angle that is larger by some quarter turns."""
    value = where(equal(quarters & 1, 0), sine, cosine)
    return _negated_by(value, apply("shift_left", quarters, 62))
