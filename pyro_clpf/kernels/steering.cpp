// The two loops of the guide that looks ahead. `latent/lookahead.py` has the plain versions and the arrays' shapes.
#include "field.h"

// z' = kept step(z + jump) + shock, where `step` is the midpoint step. Rows cycle through the series.
template <class T, bool Backward> struct SteeredWalk {
    const Index rows, series, steps, n;
    const Field<T> field;
    const T *length, *jump, *driving, *kept, *shock;
    T *states, *means, *score, *d_jump, *d_driving;  // the way back turns `score` into the total one of each state
    std::vector<std::vector<Block<T>>> gradients;

    explicit SteeredWalk(Call& call)
        : rows(call.size()), series(call.size()), steps(call.size()), n(call.size()), field(n, call), gradients(groups()) {
        for (auto own : {&length, &jump, &driving, &kept, &shock}) *own = call.buffer<T>();
        for (auto own : {&states, &means, &score, &d_jump, &d_driving}) *own = call.buffer<T>();
    }

    Index groups() const { return std::min<Index>((rows + BLOCK - 1) / BLOCK, 16); }

    void run(Index group) {
        FieldStep<T> step(field, BLOCK);
        if (Backward) gradients[group] = field.net.no_gradient();
        for (Index begin = rows * group / groups(), end = rows * (group + 1) / groups(); begin < end; begin += BLOCK)
            for (Index k = 0; k < steps; ++k) advance(step, group, begin, std::min(BLOCK, end - begin), Backward ? steps - 1 - k : k);
    }

    void advance(FieldStep<T>& step, Index group, Index begin, Index count, Index k) {
        auto shared = [&](Index r) { return (begin + r) % series * steps + k; };
        auto node = [&](Index r) { return ((begin + r) * (steps + 1) + k) * n; };
        auto own = [&](Index r) { return (begin + r) * steps + k; };
        for (Index r = 0; r < count; ++r) {
            step.prepare(r, length[shared(r)], driving + shared(r) * field.conditions());
            for (Index i = 0; i < n; ++i) step.x[r * n + i] = double(states[node(r) + i]) + (jump ? jump[shared(r) * n + i] : 0);
        }
        step.forward(count);
        for (Index r = 0; r < count; ++r)
            for (Index i = 0; i < n; ++i) {
                double sum = 0;
                for (Index j = 0; j < n; ++j)
                    sum += Backward ? kept[(shared(r) * n + j) * n + i] * score[node(r) + n + j]
                                    : kept[(shared(r) * n + i) * n + j] * step.y[r * n + j];
                if (Backward) step.score[r * n + i] = sum;
                else states[node(r) + n + i] = T(sum + shock[own(r) * n + i]);
                if (means) means[own(r) * n + i] = T(step.y[r * n + i]);
            }
        if (!Backward) return;
        step.backward(gradients[group], count);
        for (Index r = 0; r < count; ++r) {
            for (Index i = 0; i < n; ++i) score[node(r) + i] += d_jump[own(r) * n + i] = T(step.score[r * n + i]);
            for (Index c = 0; c < field.conditions(); ++c) d_driving[own(r) * field.conditions() + c] = step.d_condition(r, c);
        }
    }

    void finish() const {
        for (auto& gradient : gradients) field.net.hand_back(gradient);
    }
};

// For z' = matrix z + offset + noise: the backward information filter, and then each state's mean and root.
struct LinearSmoother {
    const Index series, slots, n;
    const double *matrix, *offset, *noise;
    double *precision, *shift, *beliefs;  // the first two come with what each slot's own row says

    explicit LinearSmoother(Call& call) : series(call.size()), slots(call.size()), n(call.size()) {
        for (auto own : {&matrix, &offset, &noise}) *own = call.buffer<double>();
        for (auto own : {&precision, &shift, &beliefs}) *own = call.buffer<double>();
    }

    Index groups() const { return series; }

    void run(Index s) {
        const Index nn = n * n;
        Numbers spreads(slots * nn), kepts(spreads), root(nn), inner(nn), a(nn), b(nn), u(n), w(n), covariance(nn);
        Numbers scratch(nn);
        for (Index k = slots - 1, at = s * slots + k; k >= 0; --k, --at) {
            double *spread = &spreads[k * nn], *kept = &kepts[k * nn], *own = precision + at * nn;
            cholesky(root.data(), noise + at * nn, n);
            product(a.data(), own, root.data(), n), product<true>(b.data(), root.data(), a.data(), n);
            for (Index i = 0; i < n; ++i) b[i * n + i] += 1;
            cholesky(inner.data(), b.data(), n);
            for (Index i = 0; i < n; ++i)  // root becomes root inner⁻ᵀ
                for (Index j = 0; j < n; ++j)
                    root[i * n + j] = (root[i * n + j] - dot(&root[i * n], &inner[j * n], j)) / inner[j * n + j];
            outer_product(spread, root.data(), root.data(), scratch.data(), n), product(kept, spread, own, n);
            for (Index i = 0; i < n; ++i)
                for (Index j = 0; j < n; ++j) kept[i * n + j] = (i == j) - kept[i * n + j];
            if (!k) break;
            product(a.data(), kept, matrix + at * nn, n), product(b.data(), own, a.data(), n);
            product<true>(inner.data(), matrix + at * nn, b.data(), n);
            for (Index i = 0; i < n; ++i) u[i] = shift[at * n + i] - dot(own + i * n, offset + at * n, n);
            transposed_times(w.data(), a.data(), u.data(), n);
            for (Index i = 0; i < n; ++i) {
                shift[(at - 1) * n + i] += w[i];
                for (Index j = 0; j < n; ++j) (own - nn)[i * n + j] += (inner[i * n + j] + inner[j * n + i]) / 2;
            }
        }
        std::fill(w.begin(), w.end(), 0);
        for (Index k = 0, at = s * slots; k < slots; ++k, ++at) {
            const double *spread = &spreads[k * nn], *kept = &kepts[k * nn];
            for (Index i = 0; i < n; ++i) u[i] = offset[at * n + i] + dot(matrix + at * nn + i * n, w.data(), n);
            for (Index i = 0; i < n; ++i) w[i] = dot(kept + i * n, u.data(), n) + dot(spread + i * n, shift + at * n, n);
            product(a.data(), kept, matrix + at * nn, n), product(b.data(), a.data(), covariance.data(), n);
            outer_product(covariance.data(), b.data(), a.data(), scratch.data(), n);
            for (Index i = 0; i < nn; ++i) covariance[i] += spread[i];
            std::copy_n(w.data(), n, beliefs + at * (n + nn));
            cholesky(beliefs + at * (n + nn) + n, covariance.data(), n);
        }
    }

    void finish() const {}
};

EXPORT(steered_forward_float32, SteeredWalk<float, false>)
EXPORT(steered_forward_float64, SteeredWalk<double, false>)
EXPORT(steered_backward_float32, SteeredWalk<float, true>)
EXPORT(steered_backward_float64, SteeredWalk<double, true>)
EXPORT(linear_smoother_float64, LinearSmoother)
