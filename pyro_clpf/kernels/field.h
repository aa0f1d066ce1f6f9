// One midpoint step of a learned drift, for a block of states. `latent/field.py` has the plain version.
//
//     drift(x) = network(clamp(x), conditions) - pull (x - clamp(x))
//     y = x + h drift(x + h/2 drift(x))
#pragma once

#include "layers.h"
#include "matrices.h"

template <class T> struct Field {
    const Index n;
    const Network<T> net;
    const T *low, *high, *pull;  // each `[n]`

    Field(Index n, Call& call)
        : n(n), net(call), low(call.buffer<T>()), high(call.buffer<T>()), pull(call.buffer<T>()) {}
    Index conditions() const { return net.inputs() - n; }
};

// Call `prepare` and fill `x` for each row, go forward, read `y`; fill `score`, go back, read `score` again.
template <class T> struct FieldStep {
    const Field<T>& field;
    const Index n;
    Pass<T> first, second;
    Numbers lengths, x, middle, y, score, d_middle;

    FieldStep(const Field<T>& field, Index rows)
        : field(field), n(field.n), first(field.net, rows), second(field.net, rows), lengths(rows), x(rows * n),
          middle(x), y(x), score(x), d_middle(x) {}

    void prepare(Index row, double length, const T* conditions) {
        lengths[row] = length;
        for (Index c = 0; c < field.conditions(); ++c) first.x()[row][n + c] = second.x()[row][n + c] = conditions[c];
    }

    // to = x + share h drift(at). The loops run down the rows, which keeps a state's constants in registers.
    void advance(Pass<T>& pass, const Numbers& at, Numbers& to, double share, Index rows) {
        for (Index i = 0; i < n; ++i) {
            const double low = field.low[i], high = field.high[i], pull = field.pull[i];
            const double *__restrict from = at.data() + i;
            double* __restrict own = to.data() + i;
            T* __restrict seen = pass.x()[0] + i;
            for (Index r = 0, stride = pass.x().stride, size = n; r < rows; ++r) {
                const double value = from[r * size], inside = std::min(std::max(value, low), high);
                seen[r * stride] = T(inside), own[r * size] = pull * (inside - value);
            }
        }
        pass.forward(rows);
        const double *__restrict start = x.data();
        double* __restrict end = to.data();
        for (Index r = 0, size = n; r < rows; ++r) {
            const T* __restrict drift = pass.y()[r];
            const double length = share * lengths[r];
            for (Index i = 0, k = r * size; i < size; ++i, ++k) end[k] = start[k] + length * (end[k] + drift[i]);
        }
    }

    void forward(Index rows) {
        advance(first, x, middle, 0.5, rows);
        advance(second, middle, y, 1.0, rows);
    }

    // The score of `at` from that of `to`. The two may be the same array.
    void retreat(Pass<T>& pass, const Numbers& at, const Numbers& d_to, Numbers& d_at, double share,
                 std::vector<Block<T>>& gradient, Index rows) {
        for (Index r = 0, size = n; r < rows; ++r) {
            const double *__restrict from = &d_to[r * size], length = share * lengths[r];
            T* __restrict own = pass.dy()[r];
            for (Index i = 0; i < size; ++i) own[i] = T(length * from[i]);
        }
        pass.backward(gradient, rows);
        const T *low = field.low, *high = field.high, *pull = field.pull;
        for (Index r = 0, size = n; r < rows; ++r) {
            const T *dx = pass.dx()[r], *dy = pass.dy()[r];
            const double* from = &at[r * size];
            double* __restrict own = &d_at[r * size];
            for (Index i = 0; i < size; ++i) own[i] = low[i] <= from[i] && from[i] <= high[i] ? dx[i] : -pull[i] * dy[i];
        }
    }

    void backward(std::vector<Block<T>>& gradient, Index rows) {
        retreat(second, middle, score, d_middle, 1.0, gradient, rows);
        for (Index k = 0; k < rows * n; ++k) score[k] += d_middle[k];
        retreat(first, x, d_middle, d_middle, 0.5, gradient, rows);
        for (Index k = 0; k < rows * n; ++k) score[k] += d_middle[k];
    }

    T d_condition(Index row, Index c) { return first.dx()[row][n + c] + second.dx()[row][n + c]; }
};
