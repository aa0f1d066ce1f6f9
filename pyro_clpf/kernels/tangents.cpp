// A SiLU network on many rows, with its exact Jacobian by the first `count` inputs.
//
//     z' = W silu(z) + b           t' = W (silu'(z) t)           t starts as a unit vector
//
// `x` is `[inputs, rows]`, `y` is `[outputs, rows]` and the Jacobian is `[count, outputs, rows]`. The way back
// computes the layers again. Through the slopes, a tangent's score reaches z with the factor silu''(z).
#include "layers.h"

template <class T, bool Backward> struct TangentKernel {
    const Index rows, count;
    const Network<T> net;  // without a shortcut
    const T* x;
    T *y, *jacobian, *dx;  // on the way back, y and the Jacobian hold their scores
    std::vector<std::vector<Block<T>>> gradients;

    explicit TangentKernel(Call& call)
        : rows(call.size()), count(call.size()), net(call), x(call.buffer<T>()), y(call.buffer<T>()),
          jacobian(call.buffer<T>()), dx(call.buffer<T>()), gradients(groups()) {}

    Index groups() const { return std::clamp<Index>(rows / 1024, 1, 16); }

    // A block of `size` rows from `first` on. Index k is a layer's output; `gated` is the tangent times the slope.
    struct Work {
        Pass<T> pass;
        std::vector<Block<T>> tangents, gated, d_slopes;
        Index first = 0, size = 0;
        explicit Work(const Network<T>& net) : pass(net), tangents(pass.values), gated(tangents), d_slopes(tangents) {}
    };

    void gather(const T* from, Block<T>& to, Index features, const Work& work) const {
        for (Index f = 0; f < features; ++f)
            for (Index r = 0; r < work.size; ++r) to[r][f] = from[f * rows + work.first + r];
    }

    void scatter(const Block<T>& from, T* to, Index features, const Work& work) const {
        for (Index f = 0; f < features; ++f)
            for (Index r = 0; r < work.size; ++r) to[f * rows + work.first + r] = from[r][f];
    }

    void push(Work& work, Index input) const {
        for (Index r = 0; r < work.size; ++r)
            for (Index o = 0; o < work.tangents[1].stride; o += width<T>)
                store(work.tangents[1][r] + o, load(net.layers[0].transposed[input] + o));
        for (Index k = 1; k < net.depth; ++k) {
            const T *tangent = work.tangents[k][0], *slope = work.pass.slopes[k][0];
            T* gated = work.gated[k][0];
            for (Index i = 0, end = work.size * work.gated[k].stride; i < end; i += width<T>)
                store(gated + i, load(tangent + i) * load(slope + i));
            work.tangents[k + 1].clear(work.size);
            net.layers[k].add(work.gated[k], work.tangents[k + 1], work.size);
        }
    }

    void pull(Work& work, Index input, std::vector<Block<T>>& gradient) const {
        auto& scores = work.pass.scores;
        for (Index k = net.depth - 1; k > 0; --k) {
            scores[k].clear(work.size);
            net.layers[k].add_backward(work.gated[k], scores[k + 1], scores[k], gradient[k], work.size);
            const T *tangent = work.tangents[k][0], *slope = work.pass.slopes[k][0];
            T *score = scores[k][0], *d_slope = work.d_slopes[k][0];
            for (Index i = 0, end = work.size * scores[k].stride; i < end; i += width<T>) {
                store(d_slope + i, load(d_slope + i) + load(score + i) * load(tangent + i));
                store(score + i, load(score + i) * load(slope + i));
            }
        }
        add_rows(scores[1], gradient[0][input], work.size);
    }

    void values_back(Work& work, std::vector<Block<T>>& gradient) const {
        auto& scores = work.pass.scores;
        for (Index k = net.depth - 1; k >= 0; --k) {
            net.layers[k].backward(work.pass.values[k], nullptr, scores[k + 1], scores[k], gradient[k], work.size);
            if (!k) break;
            net.layers[k - 1].forward(work.pass.values[k - 1], work.tangents[k], work.size);
            const T *before = work.tangents[k][0], *slope = work.pass.slopes[k][0], *d_slope = work.d_slopes[k][0];
            T* score = scores[k][0];
            for (Index i = 0, end = work.size * scores[k].stride; i < end; i += width<T>) {
                const Vector<T> z = load(before + i), gate = sigmoid(z);
                const Vector<T> bend = gate * (1 - gate) * (2 + z * (1 - 2 * gate));
                store(score + i, load(score + i) * load(slope + i) + load(d_slope + i) * bend);
            }
        }
    }

    void run(Index group) {
        Work work(net);
        if (Backward) gradients[group] = net.no_gradient();
        const Index end = rows * (group + 1) / groups(), outputs = net.outputs();
        for (work.first = rows * group / groups(); work.first < end; work.first += BLOCK) {
            work.size = std::min(BLOCK, end - work.first);
            gather(x, work.pass.x(), net.inputs(), work);
            work.pass.forward(work.size);
            for (Index k = 1; Backward && k < net.depth; ++k) work.d_slopes[k].clear(work.size);
            for (Index input = 0; input < count; ++input) {
                push(work, input);
                T* own = jacobian + input * outputs * rows;
                if (Backward) gather(own, work.pass.dy(), outputs, work), pull(work, input, gradients[group]);
                else scatter(work.tangents.back(), own, outputs, work);
            }
            if (!Backward) {
                scatter(work.pass.y(), y, outputs, work);
                continue;
            }
            gather(y, work.pass.dy(), outputs, work);
            values_back(work, gradients[group]);
            scatter(work.pass.dx(), dx, net.inputs(), work);
        }
    }

    void finish() const {
        for (auto& gradient : gradients) net.hand_back(gradient);
    }
};

EXPORT(tangents_forward_float32, TangentKernel<float, false>)
EXPORT(tangents_forward_float64, TangentKernel<double, false>)
EXPORT(tangents_backward_float32, TangentKernel<float, true>)
EXPORT(tangents_backward_float64, TangentKernel<double, true>)
