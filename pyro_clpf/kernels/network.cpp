// A SiLU network on many rows.
//
//     y = W_n silu(... silu(W_1 x + b_1) ...) + b_n + S x
//
// `x` is `[inputs, rows]` and `y` is `[outputs, rows]`. The way back computes the layers again, which is
// cheaper than reading them from memory. A row whose score is zero, as in padding, is skipped then.
#include "layers.h"

template <class T, bool Backward> struct NetworkKernel {
    const Index rows;
    const Network<T> net;
    const T* x;
    T *y, *dx;  // on the way back, y holds the score of the outputs
    std::vector<std::vector<Block<T>>> gradients;

    explicit NetworkKernel(Call& call)
        : rows(call.size()), net(call), x(call.buffer<T>()), y(call.buffer<T>()), dx(call.buffer<T>()),
          gradients(groups()) {}

    Index groups() const { return std::clamp<Index>(rows / 2048, 1, 16); }

    bool matters(Index row) const {
        for (Index o = 0; o < net.outputs(); ++o)
            if (y[o * rows + row] != 0) return true;
        return false;
    }

    void run(Index group) {
        Pass<T> pass(net);
        if (Backward) gradients[group] = net.no_gradient();
        Index chosen[BLOCK];
        auto gather = [&](const T* from, Block<T>& to, Index features, Index count) {
            for (Index f = 0; f < features; ++f)
                for (Index r = 0; r < count; ++r) to[r][f] = from[f * rows + chosen[r]];
        };
        auto scatter = [&](const Block<T>& from, T* to, Index features, Index count) {
            for (Index f = 0; f < features; ++f)
                for (Index r = 0; r < count; ++r) to[f * rows + chosen[r]] = from[r][f];
        };
        for (Index row = rows * group / groups(), end = rows * (group + 1) / groups(); row < end;) {
            Index count = 0;
            for (; row < end && count < BLOCK; ++row)
                if (!Backward || matters(row)) chosen[count++] = row;
            gather(x, pass.x(), net.inputs(), count);
            pass.forward(count);
            if (!Backward) {
                scatter(pass.y(), y, net.outputs(), count);
                continue;
            }
            gather(y, pass.dy(), net.outputs(), count);
            pass.backward(gradients[group], count);
            if (dx) scatter(pass.dx(), dx, net.inputs(), count);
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
