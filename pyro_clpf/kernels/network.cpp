// A SiLU network on many rows.
//
//     y = W_n silu(... silu(W_1 x + b_1) ...) + b_n + S x
//
// `x` is `[inputs, rows]` and `y` is `[outputs, rows]`, and so are the blocks here: a vector holds one feature of
// several rows, and a narrow layer needs no padding. A feature of ones after the others meets the bias. The way back
// computes the layers again, which is cheaper than reading them from memory, and skips vectors whose scores are zero.
#include "layers.h"

constexpr Index SPAN = 96;  // the rows of a block

// The sums of neighbouring lanes, of `a` and `b` in turns within each half.
inline Vector<float> paired(Vector<float> a, Vector<float> b) {
    return Vector<float>{a[0], a[2], b[0], b[2], a[4], a[6], b[4], b[6]} +
           Vector<float>{a[1], a[3], b[1], b[3], a[5], a[7], b[5], b[7]};
}

// Adds the sums over the lanes of four vectors to four numbers.
template <class T> inline void add_totals(T* to, const Vector<T>* four) {
    if constexpr (sizeof(T) == sizeof(float)) {
        const Vector<T> all = paired(paired(four[0], four[1]), paired(four[2], four[3]));
        const Vector<T, 16> lower{all[0], all[1], all[2], all[3]}, upper{all[4], all[5], all[6], all[7]};
        store(to, load<16>(to) + lower + upper);
    } else {
        for (int k = 0; k < 4; ++k) to[k] += (four[k][0] + four[k][1]) + (four[k][2] + four[k][3]);
    }
}

// gradient += x dyᵀ, for `Inputs` features of x from `first` on. `dy` has whole fours of features.
template <int Inputs, class T>
void add_outer(Block<T>& gradient, const Block<T>& x, const Block<T>& dy, Index first, Index outputs) {
    const Index span = x.stride;
    for (Index o = 0; o < outputs; o += 4) {
        Vector<T> sum[4 * Inputs] = {};
        for (const T *left = x[first], *right = dy[o], *end = left + span; left < end; left += width<T>, right += width<T>) {
#pragma GCC unroll 12
            for (int t = 0; t < 4 * Inputs; ++t)
                sum[t % Inputs * 4 + t / Inputs] += load(left + t % Inputs * span) * load(right + t / Inputs * span);
        }
#pragma GCC unroll 3
        for (int i = 0; i < Inputs; ++i) add_totals(gradient[first + i] + o, sum + 4 * i);
    }
}

template <class T, bool Backward> struct NetworkKernel {
    const Index rows, span;  // with 16 rows, a block holds whole vectors of any width
    const Network<T> net;
    const T* x;
    T *y, *dx;  // on the way back, y holds the score of the outputs
    std::vector<std::vector<Block<T>>> gradients;

    explicit NetworkKernel(Call& call)
        : rows(call.size()), span(std::min(SPAN, (rows + 15) / 16 * 16)), net(call), x(call.buffer<T>()),
          y(call.buffer<T>()), dx(call.buffer<T>()), gradients(groups()) {}

    Index groups() const { return rows ? std::clamp<Index>(rows / 2048, 1, 16) : 0; }

    struct Work {
        std::vector<Block<T>> values, slopes, scores;  // index k is layer k's input
        Block<T> zero;
        Index chosen[SPAN / width<T>], count = 0;  // where the block's vectors begin

        Work(const Network<T>& net, Index span) : zero(span, 1) {
            for (Index k = 0; k <= net.depth; ++k) {
                const Index features = k ? net.layers[k - 1].outputs : net.inputs();
                values.emplace_back(span, features + 1), slopes.emplace_back(span, Backward * features);
                scores.emplace_back(span, Backward * (features + 3));
                std::fill_n(values[k][features], span, T(1));
            }
        }
    };

    bool matters(Index row) const {
        for (Index o = 0; o < net.outputs(); ++o)
            for (Index r = row; r < std::min(row + width<T>, rows); ++r)
                if (y[o * rows + r] != 0) return true;
        return false;
    }

    // What lies past the chosen rows becomes zero.
    void gather(const Work& work, const T* from, Block<T>& to, Index features) const {
        for (Index v = 0, all = rows, stride = span; v < stride / width<T>; ++v) {
            const Index row = v < work.count ? work.chosen[v] : all;
            T* cell = to[0] + v * width<T>;
            for (Index f = 0; f < features; ++f, cell += stride)
                if (row + width<T> <= all) store(cell, load(from + f * all + row));
                else store(cell, Vector<T>{}), copy_few(from + f * all + row, all - row, cell);
        }
    }

    void scatter(const Work& work, const Block<T>& from, T* to, Index features) const {
        for (Index v = 0, all = rows, stride = span; v < work.count; ++v) {
            const Index row = work.chosen[v];
            const T* cell = from[0] + v * width<T>;
            for (Index f = 0; f < features; ++f, cell += stride)
                if (row + width<T> <= all) store(to + f * all + row, load(cell));
                else copy_few(cell, all - row, to + f * all + row);
        }
    }

    void forward(Work& work) const {
        auto apply = [&](const Dense<T>& layer, const Block<T>& in, const Block<T>& start, Block<T>& out) {
            multiply(out, start, {layer.transposed[0], 1, layer.transposed.stride}, in, layer.outputs, layer.inputs + 1);
        };
        for (Index k = 1; k < net.depth; ++k) {
            apply(net.layers[k - 1], work.values[k - 1], work.zero, work.values[k]);
            activate(work.values[k][0], Backward ? work.slopes[k][0] : nullptr, net.layers[k].inputs * span);
        }
        if (Backward) return;
        Block<T>& result = work.values.back();
        apply(net.layers[net.depth - 1], work.values[net.depth - 1], work.zero, result);
        if (net.has_shortcut()) apply(net.layers.back(), work.values[0], result, result);
    }

    void backward(Work& work, std::vector<Block<T>>& gradient) const {
        // Through the weights `k`, which lead from the block `from` to the block `to`.
        auto back = [&](Index k, Index from, Index to, const Block<T>& start) {
            const Dense<T>& layer = net.layers[k];
            const Block<T> &in = work.values[from], &score = work.scores[to];
            Index i = 0;
            for (; i + 3 <= layer.inputs + 1; i += 3) add_outer<3>(gradient[k], in, score, i, layer.outputs);
            for (; i <= layer.inputs; ++i) add_outer<1>(gradient[k], in, score, i, layer.outputs);
            if (from || dx)
                multiply(work.scores[from], start, {layer.transposed[0], layer.transposed.stride, 1}, score,
                         layer.inputs, layer.outputs, from ? work.slopes[from][0] : nullptr);
        };
        for (Index k = net.depth - 1; k >= 0; --k) back(k, k, k + 1, work.zero);
        if (net.has_shortcut()) back(net.depth, 0, net.depth, work.scores[0]);
    }

    void run(Index group) {
        Work work(net, span);
        if (Backward) gradients[group] = net.no_gradient();
        const Index end = padded<T>(rows * (group + 1) / groups());
        for (Index row = padded<T>(rows * group / groups()); row < end;) {
            for (work.count = 0; row < end && work.count < span / width<T>; row += width<T>)
                if (!Backward || matters(row)) work.chosen[work.count++] = row;
            gather(work, x, work.values[0], net.inputs()), forward(work);
            if (!Backward) {
                scatter(work, work.values.back(), y, net.outputs());
                continue;
            }
            gather(work, y, work.scores.back(), net.outputs()), backward(work, gradients[group]);
            if (dx) scatter(work, work.scores[0], dx, net.inputs());
        }
    }

    void finish() const {
        for (auto& gradient : gradients) net.hand_back(gradient);
    }
};

EXPORT(network_forward_float32, NetworkKernel<float, false>)
EXPORT(network_forward_float64, NetworkKernel<double, false>)
EXPORT(network_backward_float32, NetworkKernel<float, true>)
EXPORT(network_backward_float64, NetworkKernel<double, true>)
