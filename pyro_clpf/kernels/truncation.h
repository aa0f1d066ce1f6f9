// The moments of a standard normal variable that is known to lie between `low` and `high`.
//
//     a = φ(low) / Z,  b = φ(high) / Z,  Z = Φ(high) - Φ(low)
//     mean = a - b,    1 - variance = mean² + high b - low a
#pragma once

#include <algorithm>
#include <cmath>

// Φ(x) / φ(x) for x <= 0. Far out, where both underflow, it is a continued fraction.
inline double mills_ratio(double x) {
    if (x > -20) return 1.2533141373155003 * std::erfc(-x * M_SQRT1_2) * std::exp(x * x / 2);
    double tail = -x;
    for (int k = 8; k > 0; --k) tail = -x + k / tail;
    return 1 / tail;
}

struct Truncation {
    double low = 0, high = 0, a = 0, b = 0, mean = 0, shrink = 0;  // an open end is stored as 0, with a density of 0
    double near = 0, mass = 1;  // the mass is in units of φ(near) unless that end is positive

    Truncation() = default;
    Truncation(double lower, double upper, bool has_low, bool has_high)
        : low(has_low ? lower : 0), high(has_high ? upper : 0) {
        // Mirrored so that the near end is the upper one, the interval's mass is never a difference of ones.
        const bool mirror = !has_high || (has_low && low + high > 0), both = has_low && has_high;
        const double far = mirror ? -high : low;
        near = mirror ? -low : high;
        double &at_near = mirror ? a : b, &at_far = mirror ? b : a;
        const double ratio = both ? std::exp((near - far) * (near + far) / 2) : 0;  // φ(far) / φ(near)
        if (near > 0) {
            mass = (std::erfc(-near * M_SQRT1_2) - (both ? std::erfc(-far * M_SQRT1_2) : 0)) / 2;
            at_near = 0.3989422804014327 * std::exp(-near * near / 2) / mass;
        } else {
            mass = mills_ratio(near) - (both ? ratio * mills_ratio(far) : 0);
            at_near = 1 / mass;
        }
        at_far = ratio * at_near;
        mean = a - b;
        shrink = std::clamp(mean * mean + high * b - low * a, 0.0, 1.0);
    }

    double log_mass() const { return std::log(mass) - (near > 0 ? 0 : near * near / 2 + 0.9189385332046727); }

    // The scores of the two ends, from those of `mean` and `shrink`.
    double d_low(double d_mean, double d_shrink) const {
        return a * ((mean - low) * d_mean + (2 * mean * (mean - low) + high * b - 1 - low * (a - low)) * d_shrink);
    }
    double d_high(double d_mean, double d_shrink) const {
        return b * ((high - mean) * d_mean + (2 * mean * (high - mean) + 1 - high * (high + b) + low * a) * d_shrink);
    }
};
