// A Gaussian belief about the latent state, and its two moves with their ways back.
// `observation/filters/latent.py` has the formulas.
#pragma once

#include "matrices.h"
#include "truncation.h"

constexpr double REACH = 1.7320508075688772, BEND = 1.0 / 18, FAR = 5;

// A mean and a lower Cholesky factor, in one array.
struct Gaussian {
    Index n;
    double* mean;
    double* root() const { return mean + n; }

    // The mean, and two points along each column of the root.
    void spread(double* points) const {
        std::copy_n(mean, n, points);
        for (Index j = 0; j < n; ++j)
            for (Index i = 0; i < n; ++i) {
                points[(1 + 2 * j) * n + i] = mean[i] + REACH * root()[i * n + j];
                points[(2 + 2 * j) * n + i] = mean[i] - REACH * root()[i * n + j];
            }
    }

    // For a belief that holds scores: add those of the points.
    void collect(const double* points) const {
        for (Index i = 0; i < n; ++i) {
            mean[i] += points[i];
            for (Index j = 0; j < n; ++j) {
                const double up = points[(1 + 2 * j) * n + i], down = points[(2 + 2 * j) * n + i];
                mean[i] += up + down;
                root()[i * n + j] += REACH * (up - down);
            }
        }
    }
};

// A function's mean over a belief, and its slope and bend along each column of the root. Or their scores.
struct Image {
    Index n, outputs;
    Numbers mean, slope, bend;
    Image(Index n, Index outputs) : n(n), outputs(outputs), mean(outputs), slope(outputs * n), bend(slope) {}

    template <class V> void read(Index o, const V* values, Index stride) {
        const double centre = mean[o] = values[o];
        for (Index j = 0; j < n; ++j) {
            const double up = values[(1 + 2 * j) * stride + o], down = values[(2 + 2 * j) * stride + o];
            slope[o * n + j] = (up - down) * (1 / (2 * REACH));
            mean[o] += (bend[o * n + j] = up + down - 2 * centre) * (1.0 / 6);
        }
    }

    template <class V> void write(Index o, V* scores, Index stride) const {
        double centre = mean[o];
        for (Index j = 0; j < n; ++j) {
            const double both = bend[o * n + j] + mean[o] * (1.0 / 6), side = slope[o * n + j] * (1 / (2 * REACH));
            scores[(1 + 2 * j) * stride + o] = V(both + side), scores[(2 + 2 * j) * stride + o] = V(both - side);
            centre -= 2 * both;
        }
        scores[o] = V(centre);
    }
};

// What one measured cell does to its forecast.
struct Cell {
    bool exact, inflated;
    double miss, variance, pull, weight, low = 0, high = 0;
    Truncation part;

    Cell(double forecast, double given, double lower, double upper, int code)
        : exact(code == 4), inflated(false), variance(given) {
        const bool has_low = code & 1, has_high = code & 2;
        miss = exact || (has_low && lower > forecast) ? lower - forecast : has_high && upper < forecast ? upper - forecast : 0;
        if ((inflated = miss * miss > FAR * FAR * variance)) variance = miss * miss / (FAR * FAR);
        weight = 1 / variance, pull = miss * weight;
        if (exact) return;
        const double scale = std::sqrt(weight);
        low = (lower - forecast) * scale, high = (upper - forecast) * scale;
        part = Truncation(low, high, has_low, has_high);
        pull = part.mean * scale, weight *= part.shrink;
    }

    double log_density() const {
        return exact ? -(miss * pull + std::log(6.283185307179586 * variance)) / 2 : part.log_mass();
    }

    // The scores of the forecast and of its variance, with those of this cell's own log density.
    std::pair<double, double> backward(double d_pull, double d_weight) const {
        double d_forecast, d_variance;
        if (exact) {
            d_forecast = pull - d_pull * weight;
            d_variance = (pull * pull - weight) / 2 - (d_pull * pull + d_weight * weight) * weight;
        } else {
            const double scale = 1 / std::sqrt(variance), d_mean = d_pull * scale, d_shrink = d_weight / variance;
            const double d_low = part.d_low(d_mean, d_shrink) - part.a;
            const double d_high = part.d_high(d_mean, d_shrink) + part.b;
            d_forecast = -scale * (d_low + d_high);
            d_variance = -((d_low * low + d_high * high + d_pull * pull) / 2 + d_weight * weight) / variance;
        }
        if (inflated) return {d_forecast - 2 * miss / (FAR * FAR) * d_variance, 0};
        return {d_forecast, d_variance};
    }
};

// The belief after a step, from the image of the one before.
struct Prediction {
    const Index n;
    Image image, score;
    Numbers covariance, bent, scratch;
    explicit Prediction(Index n) : n(n), image(n, n), score(n, n), covariance(n * n), bent(n * n), scratch(n * n) {}

    void read(const double* points) {
        for (Index i = 0; i < n; ++i) image.read(i, points, n);
    }

    template <class T> void forward(Gaussian after, const T* rate, double length) {
        const double *slope = image.slope.data(), *bend = image.bend.data();
        outer_product(covariance.data(), slope, slope, scratch.data(), n);
        outer_product(bent.data(), bend, bend, scratch.data(), n);
        for (Index k = 0; k < n * n; ++k) covariance[k] += BEND * bent[k];
        for (Index i = 0; i < n; ++i) covariance[i * n + i] += rate[i] * length;
        std::copy_n(image.mean.data(), n, after.mean);
        cholesky(after.root(), covariance.data(), n);
    }

    // Writes the points' scores, and leaves that of the covariance in `covariance`.
    void backward(Gaussian after, Gaussian d_after, double* points) {
        cholesky_backward(covariance.data(), d_after.root(), after.root(), n);
        std::copy_n(d_after.mean, n, score.mean.data());
        product(score.slope.data(), covariance.data(), image.slope.data(), n);
        product(score.bend.data(), covariance.data(), image.bend.data(), n);
        for (Index k = 0; k < n * n; ++k) score.slope[k] *= 2, score.bend[k] *= 2 * BEND;
        for (Index i = 0; i < n; ++i) score.write(i, points, n);
    }
};

// The belief after a row, one cell at a time, in units in which the one before is standard normal.
struct Correction {
    const Index n;
    Image image, score;
    Numbers shift, kept, gains, d_shift, d_kept, d_gain, left, square, scratch;
    std::vector<std::pair<Index, Cell>> cells;

    Correction(Index n, Index channels)
        : n(n), image(n, channels), score(image), shift(n), kept(n * n), gains(channels * n), d_shift(n), d_kept(kept),
          d_gain(n), left(kept), square(kept), scratch(kept) {}

    void begin() {
        cells.clear();
        std::fill(shift.begin(), shift.end(), 0);
        for (Index k = 0; k < n * n; ++k) kept[k] = 0;
        for (Index i = 0; i < n; ++i) kept[i * n + i] = 1;
    }

    // Returns the forecast and its variance.
    std::pair<double, double> take(Index d, double noise, double lower, double upper, int code) {
        const double *slope = &image.slope[d * n], *bend = &image.bend[d * n];
        double* gain = &gains[d * n];
        transposed_times(gain, kept.data(), slope, n);
        const double forecast = image.mean[d] + dot(slope, shift.data(), n);
        const double variance = dot(slope, gain, n) + noise + BEND * dot(bend, bend, n);
        cells.emplace_back(d, Cell(forecast, variance, lower, upper, code));
        apply(cells.back().second, gain, 1);
        return {forecast, variance};
    }

    void apply(const Cell& cell, const double* gain, double sign) {
        for (Index i = 0; i < n; ++i) {
            shift[i] += sign * cell.pull * gain[i];
            for (Index j = 0; j < n; ++j) kept[i * n + j] -= sign * cell.weight * gain[i] * gain[j];
        }
    }

    void forward(Gaussian before, Gaussian after) {
        for (Index i = 0; i < n; ++i) after.mean[i] = before.mean[i] + dot(before.root() + i * n, shift.data(), n);
        product(left.data(), before.root(), kept.data(), n);
        outer_product(square.data(), left.data(), before.root(), scratch.data(), n);
        cholesky(after.root(), square.data(), n);
    }

    // Turns `d_belief` from the score of `after` into that of `before`, but for what passes through `score`.
    void backward(Gaussian before, Gaussian after, Gaussian d_belief, double* d_noise) {
        const double* root = before.root();
        cholesky_backward(square.data(), d_belief.root(), after.root(), n);
        transposed_times(d_shift.data(), root, d_belief.mean, n);
        product(left.data(), square.data(), root, n);
        product<true>(d_kept.data(), root, left.data(), n);
        product(d_belief.root(), left.data(), kept.data(), n);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < n; ++j)
                d_belief.root()[i * n + j] = 2 * d_belief.root()[i * n + j] + d_belief.mean[i] * shift[j];
        for (auto own = cells.rbegin(); own != cells.rend(); ++own) {
            const auto& [d, cell] = *own;
            const double *gain = &gains[d * n], *slope = &image.slope[d * n];
            apply(cell, gain, -1);
            transposed_times(d_gain.data(), d_kept.data(), gain, n);
            const auto [d_forecast, d_variance] =
                cell.backward(dot(gain, d_shift.data(), n), -dot(gain, d_gain.data(), n));
            for (Index i = 0; i < n; ++i)
                d_gain[i] = cell.pull * d_shift[i] - 2 * cell.weight * d_gain[i] + d_variance * slope[i];
            for (Index i = 0; i < n; ++i) {
                score.slope[d * n + i] = d_variance * gain[i] + d_forecast * shift[i] + dot(&kept[i * n], d_gain.data(), n);
                score.bend[d * n + i] = 2 * BEND * d_variance * image.bend[d * n + i];
                d_shift[i] += d_forecast * slope[i];
                for (Index j = 0; j < n; ++j) d_kept[i * n + j] += (d_gain[i] * slope[j] + d_gain[j] * slope[i]) / 2;
            }
            score.mean[d] = d_forecast, d_noise[d] += d_variance;
        }
    }
};
