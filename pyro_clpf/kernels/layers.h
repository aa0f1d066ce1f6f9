// Dense layers and SiLU networks on a block of rows that stays in cache.
//
//     y = W_n silu(... silu(W_1 x + b_1) ...) + b_n + S x
//
// A block is `[rows, features]`, with the features padded to whole vectors. Every product is one routine.
#pragma once

#include "exponential.h"

constexpr Index BLOCK = 48;

template <class T> struct Block {
    Index stride;
    Aligned<T> cells;
    T* lent = nullptr;  // memory that stands in for the cells
    explicit Block(Index features, Index rows = BLOCK) : stride(padded<T>(features)), cells(rows * stride) {}
    T* operator[](Index row) { return (lent ? lent : cells.data()) + row * stride; }
    const T* operator[](Index row) const { return (lent ? lent : cells.data()) + row * stride; }
    void clear(Index rows) { std::fill_n((*this)[0], rows * stride, T(0)); }
};

// A matrix with any strides, which gives a block's transpose without a copy.
template <class T> struct Strided {
    const T* cells;
    Index row, column;
};

// c = (start + a b) * gate, for a of `[rows, depth]`. The gate is laid out like c, or null.
template <class T> struct Product {
    T* c;
    Strided<T> a;
    const T *b, *start, *gate;
    Index stride, start_stride, rows, depth;  // one row of `start` serves all if its stride is 0

    template <int Rows, int Vectors, int Bytes> void tile(Index row, Index column) const {
        Vector<T, Bytes> sum[Rows * Vectors];  // unrolled, these stay in registers
        auto place = [&](int t, Index step) { return (row + t / Vectors) * step + column + t % Vectors * width<T, Bytes>; };
#pragma GCC unroll 12
        for (int t = 0; t < Rows * Vectors; ++t) sum[t] = load<Bytes>(start + place(t, start_stride));
        for (int r = 0; gate && r < Rows; ++r) __builtin_prefetch(gate + (row + r) * stride + column);
        const T *left = a.cells + row * a.row, *right = b + column;
        for (Index k = depth; k > 0; --k, left += a.column, right += stride) {
#pragma GCC unroll 12
            for (int t = 0; t < Rows * Vectors; ++t)
                sum[t] += left[t / Vectors * a.row] * load<Bytes>(right + t % Vectors * width<T, Bytes>);
        }
        if (gate) {
#pragma GCC unroll 12
            for (int t = 0; t < Rows * Vectors; ++t) sum[t] *= load<Bytes>(gate + place(t, stride));
        }
#pragma GCC unroll 12
        for (int t = 0; t < Rows * Vectors; ++t) store(c + place(t, stride), sum[t]);
    }

    // Takes strips of this width from `column` on, while they fit.
    template <int Vectors, int Bytes> void strips(Index& column, Index end) const {
        for (constexpr Index strip = Vectors * width<T, Bytes>; column + strip <= stride; column += strip) {
            Index row = 0;
            for (; row + 6 <= end && end - row != 8; row += 6) tile<6, Vectors, Bytes>(row, column);
            for (; row < end; row += 4) tile<4, Vectors, Bytes>(row, column);
        }
    }

    // One or two rows need wide tiles, or each sum would wait for its last term.
    template <int Rows, int Bytes> void band(Index row) const {
        Index column = 0;
        for (; column + 4 * width<T, Bytes> <= stride; column += 4 * width<T, Bytes>) tile<Rows, 4, Bytes>(row, column);
        for (; column + 2 * width<T> <= stride; column += 2 * width<T>) tile<Rows, 2, 32>(row, column);
        if (column < stride) tile<Rows, 1, 32>(row, column);
    }

    template <int Bytes> void run() const {
        const Index tall = rows < 4 ? 0 : rows - rows % 2;
        Index column = 0;
        strips<2, Bytes>(column, tall), strips<1, Bytes>(column, tall);
        if constexpr (Bytes > 32) strips<1, 32>(column, tall);
        if (rows - tall > 1) band<2, Bytes>(tall);
        if (rows % 2) band<1, Bytes>(rows - 1);
    }
};

// c = (start + a b) * gate. `start` is c itself, or one row for all. One copy serves all layers, which keeps the
// build short.
template <class T>
__attribute__((noinline)) void multiply(Block<T>& c, const Block<T>& start, Strided<T> a, const Block<T>& b, Index rows,
                                        Index depth, const T* gate = nullptr) {
    run_widest([&](auto bytes) {
        Product<T>{c[0], a, b[0], start[0], gate, c.stride, &start == &c ? c.stride : 0, rows, depth}.template run<bytes>();
    });
}

template <int Count, int Bytes, class T> inline void activate_vectors(T* values, T* slopes) {
    Vector<T, Bytes> decayed[Count];
#pragma GCC unroll 4
    for (int k = 0; k < Count; ++k) decayed[k] = load<Bytes>(values + k * width<T, Bytes>);
    decays<Count, T, Bytes>(decayed);
#pragma GCC unroll 4
    for (int k = 0; k < Count; ++k) {
        const auto gate = 1 / (1 + decayed[k]), after = load<Bytes>(values + k * width<T, Bytes>) * gate;
        store(values + k * width<T, Bytes>, after);
        if (slopes) store(slopes + k * width<T, Bytes>, gate + after - after * gate);
    }
}

// Replaces `count` values, in whole vectors, by their SiLU, and writes its slopes, if they are wanted.
template <class T> __attribute__((noinline)) void activate(T* values, T* slopes, Index count) {
    run_widest([=](auto bytes) {
        T *const own = values, *const wanted = slopes;
        const Index end = count, four = 4 * width<T, bytes>;
        Index i = 0;
        for (; !wanted && i + four <= end; i += four) activate_vectors<4, bytes, T>(own + i, nullptr);
        for (; wanted && i + four <= end; i += four) activate_vectors<4, bytes>(own + i, wanted + i);
        for (; i < end; i += width<T>) activate_vectors<1, 32>(own + i, wanted ? wanted + i : nullptr);
    });
}

template <class T> inline void add_rows(const Block<T>& from, T* to, Index rows) {
    const Index stride = from.stride;
    for (Index o = 0; o < stride; o += width<T>) {
        const T* cell = from[0] + o;
        Vector<T> even = load(to + o), odd = rows % 2 ? load(cell + (rows - 1) * stride) : Vector<T>{};
        for (Index r = rows / 2; r > 0; --r, cell += 2 * stride) even += load(cell), odd += load(cell + stride);
        store(to + o, even + odd);
    }
}

// A layer's weights, packed once for a call, and where its gradients go.
template <class T> struct Dense {
    Index inputs, outputs;
    Block<T> weight, transposed, bias, zero;  // the bias is also the last row of `transposed`
    T *d_weight, *d_bias;

    Dense(Index inputs, Index outputs, Call& call)
        : inputs(inputs), outputs(outputs), weight(inputs, outputs), transposed(outputs, inputs + 1),
          bias(outputs, 1), zero(inputs, 1) {
        const T *given = call.buffer<T>(), *offset = call.buffer<T>();
        d_weight = call.buffer<T>(), d_bias = call.buffer<T>();
        for (Index o = 0; o < outputs; ++o)
            for (Index i = 0; i < inputs; ++i) weight[o][i] = transposed[i][o] = given[o * inputs + i];
        if (offset) std::copy_n(offset, outputs, bias[0]), std::copy_n(offset, outputs, transposed[inputs]);
    }

    // Laid out like `transposed`.
    Block<T> no_gradient() const { return Block<T>(outputs, inputs + 1); }

    void add(const Block<T>& x, Block<T>& y, Index rows) const {
        multiply(y, y, {x[0], x.stride, 1}, transposed, rows, inputs);
    }

    void forward(const Block<T>& x, Block<T>& y, Index rows) const {
        multiply(y, bias, {x[0], x.stride, 1}, transposed, rows, inputs);
    }

    // The way back through `add`. It adds to `dx` and to `gradient`.
    void add_backward(const Block<T>& x, const Block<T>& dy, Block<T>& dx, Block<T>& gradient, Index rows) const {
        multiply(dx, dx, {dy[0], dy.stride, 1}, weight, rows, outputs);
        multiply(gradient, gradient, {x[0], 1, x.stride}, dy, inputs, rows);
    }

    // Through `forward`. It replaces `dx`, times the slopes of the activation that gave `x`, if any.
    void backward(const Block<T>& x, const T* slopes, const Block<T>& dy, Block<T>& dx, Block<T>& gradient, Index rows) const {
        multiply(dx, zero, {dy[0], dy.stride, 1}, weight, rows, outputs, slopes);
        multiply(gradient, gradient, {x[0], 1, x.stride}, dy, inputs, rows);
        add_rows(dy, gradient[inputs], rows);
    }

    void hand_back(const Block<T>& gradient) const {
        for (Index o = 0; o < outputs; ++o) {
            for (Index i = 0; i < inputs; ++i) d_weight[o * inputs + i] += gradient[i][o];
            if (d_bias) d_bias[o] += gradient[inputs][o];
        }
    }
};

template <class T> struct Network {
    std::vector<Dense<T>> layers;  // the hidden ones, the output, and perhaps the shortcut
    Index depth;                   // without the shortcut; 0 for an absent network

    explicit Network(Call& call) : depth(call.size()) {
        if (!depth) return;
        const Index shortcut = call.size(), first = call.size();
        for (Index k = 0; k < depth; ++k) layers.emplace_back(k ? layers.back().outputs : first, call.size(), call);
        if (shortcut) layers.emplace_back(first, outputs(), call);
    }
    Index inputs() const { return depth ? layers[0].inputs : 0; }
    Index outputs() const { return depth ? layers[depth - 1].outputs : 0; }
    bool has_shortcut() const { return Index(layers.size()) > depth; }

    std::vector<Block<T>> no_gradient() const {
        std::vector<Block<T>> gradient;
        for (auto& layer : layers) gradient.push_back(layer.no_gradient());
        return gradient;
    }
    void hand_back(const std::vector<Block<T>>& gradient) const {
        for (size_t k = 0; k < gradient.size(); ++k) layers[k].hand_back(gradient[k]);
    }
};

// One thread's pass through a network: fill `x()`, go forward, read `y()`; fill `dy()`, go back, read `dx()`.
template <class T> struct Pass {
    const Network<T>& net;
    std::vector<Block<T>> values, slopes, scores;

    explicit Pass(const Network<T>& net, Index rows = BLOCK) : net(net) {
        for (Index k = 0; k <= net.depth; ++k) {
            values.emplace_back(k ? net.layers[k - 1].outputs : net.inputs(), rows);
            slopes.emplace_back(k && k < net.depth ? values[k].stride : 0, rows);
        }
        scores = values;
    }

    // The layers can lie on a tape, where they last for a later way back. Returns where they end.
    T* lay_on(T* tape) {
        for (auto blocks : {&values, &slopes})
            for (auto& block : *blocks) block.lent = tape, tape += block.cells.size();
        return tape;
    }
    Index size() const {
        Index total = 0;
        for (size_t k = 0; k < values.size(); ++k) total += values[k].cells.size() + slopes[k].cells.size();
        return total;
    }

    Block<T>& x() { return values.front(); }
    Block<T>& y() { return values.back(); }
    Block<T>& dx() { return scores.front(); }
    Block<T>& dy() { return scores.back(); }

    // All that the way back needs, or without the slopes all that the output needs.
    void hidden(Index rows, bool with_slopes = true) {
        for (Index k = 1; k < net.depth; ++k) {
            net.layers[k - 1].forward(values[k - 1], values[k], rows);
            activate(values[k][0], with_slopes ? slopes[k][0] : nullptr, rows * values[k].stride);
        }
    }

    void forward(Index rows, bool with_slopes = true) {
        hidden(rows, with_slopes), net.layers[net.depth - 1].forward(values[net.depth - 1], y(), rows);
        if (net.has_shortcut()) net.layers.back().add(x(), y(), rows);
    }

    void backward(std::vector<Block<T>>& gradient, Index rows) {
        for (Index k = net.depth - 1; k >= 0; --k)
            net.layers[k].backward(values[k], k ? slopes[k][0] : nullptr, scores[k + 1], scores[k], gradient[k], rows);
        if (net.has_shortcut()) net.layers.back().add_backward(x(), dy(), dx(), gradient.back(), rows);
    }
};
