// The piecewise guide's walk through all steps of the solver grid.
//
//     φ     ← GRU([z, inputs], φ)                      where a segment begins
//     drift = net([z, inputs, φ])                      or, as a correction, prior([z, setting]) + σ net(...)
//     z     ← z + drift · length + shock
//
// Networks see z clamped to ±bound, and the setting is the end of the inputs. A block of rows goes through all
// its steps, and skips those of length zero. Only z and φ are kept; the way back computes each step again.
#include "layers.h"

template <class T, bool Backward> struct GuideKernel {
    const Index rows, steps, dim, size, width_in, input_rows, series, bound;
    const Dense<T> of_inputs, of_phi;
    const Network<T> net, prior;
    const T *inputs, *lengths, *fresh, *shocks, *diffusion;  // [input_rows | series | rows, steps, *]
    T *states, *phis, *drifts;                               // [rows, steps + 1 | steps, *], with the first given
    T *d_states, *d_drifts, *d_phi, *d_inputs, *d_diffusion;  // d_states is completed in place

    struct Gradient {
        std::vector<Block<T>> gates, net, prior;
        std::vector<T> diffusion;
    };
    std::vector<Gradient> gradients;

    // Each gate's rows are padded to whole vectors by the caller, so `size` is a multiple of the width.
    explicit GuideKernel(Call& call)
        : rows(call.size()), steps(call.size()), dim(call.size()), size(call.size()), width_in(call.size()),
          input_rows(call.size()), series(call.size()), bound(call.size()),
          of_inputs(dim + width_in, 3 * size, call), of_phi(size, 3 * size, call), net(call), prior(call),
          inputs(call.buffer<T>()), lengths(call.buffer<T>()), fresh(call.buffer<T>()), shocks(call.buffer<T>()),
          diffusion(call.buffer<T>()), states(call.buffer<T>()), phis(call.buffer<T>()), drifts(call.buffer<T>()),
          d_states(call.buffer<T>()), d_drifts(call.buffer<T>()), d_phi(call.buffer<T>()),
          d_inputs(call.buffer<T>()), d_diffusion(call.buffer<T>()), gradients(groups()) {}

    Index groups() const { return std::min<Index>(rows > BLOCK ? 2 * ((rows - 1) / (2 * BLOCK) + 1) : 1, 16); }
    Index node(Index row, Index k) const { return row * (steps + 1) + k; }
    T length(Index row, Index k) const { return lengths[row % series * steps + k]; }

    // The rows of a block that take step k, and those of them that begin a segment.
    struct Chosen {
        Index active[BLOCK], beginning[BLOCK], count = 0, begun = 0;
    };

    Chosen choose(Index first, Index last, Index k) const {
        Chosen chosen;
        for (Index row = first; row < last; ++row) {
            if (length(row, k) > 0) chosen.active[chosen.count++] = row;
            if (length(row, k) > 0 && fresh[row % series * steps + k] > 0) chosen.beginning[chosen.begun++] = row;
        }
        return chosen;
    }

    // The clamped state, then the last `count` inputs.
    void see(Index row, Index k, T* to, Index count) const {
        for (Index m = 0; m < dim; ++m) to[m] = std::clamp<T>(states[node(row, k) * dim + m], -bound, bound);
        copy_few(inputs + (row % input_rows * steps + k + 1) * width_in - count, count, to + dim);
    }

    void unsee(Index row, Index k, const T* score, Index count) const {
        for (Index m = 0, at = node(row, k) * dim; m < dim; ++m)
            if (std::abs(states[at + m]) < bound) d_states[at + m] += score[m];
        for (Index c = 0; d_inputs && c < count; ++c)
            d_inputs[(row * steps + k + 1) * width_in - count + c] += score[dim + c];
    }

    // After `open_gates`, `seen` holds the reset gate, the update gate and the candidate.
    struct Cell {
        Block<T> x, phi, seen, recalled, dx, d_phi;
        Cell(Index inputs, Index size) : x(inputs), phi(size), seen(3 * size), recalled(3 * size), dx(x), d_phi(phi) {}
    };

    void open_gates(Cell& cell, const Chosen& chosen, Index k) const {
        for (Index r = 0; r < chosen.begun; ++r) {
            see(chosen.beginning[r], k, cell.x[r], width_in);
            copy_few(phis + node(chosen.beginning[r], k) * size, size, cell.phi[r]);
        }
        of_inputs.forward(cell.x, cell.seen, chosen.begun);
        of_phi.forward(cell.phi, cell.recalled, chosen.begun);
        for (Index r = 0; r < chosen.begun; ++r) {
            T *seen = cell.seen[r], *recalled = cell.recalled[r];
            for (Index h = 0; h < 2 * size; h += width<T>) store(seen + h, sigmoid(load(seen + h) + load(recalled + h)));
            for (Index h = 0; h < size; h += width<T>) {  // tanh(x) = 2 sigmoid(2x) - 1
                const Vector<T> sum = load(seen + 2 * size + h) + load(seen + h) * load(recalled + 2 * size + h);
                store(seen + 2 * size + h, 2 * sigmoid(2 * sum) - 1);
            }
        }
    }

    void evaluate(Pass<T>& own, Pass<T>& base, const Chosen& chosen, Index k) const {
        for (Index r = 0; r < chosen.count; ++r) {
            const Index row = chosen.active[r], seen = dim + width_in;
            see(row, k, own.x()[r], width_in);
            copy_few(phis + node(row, k + 1) * size, net.inputs() - seen, own.x()[r] + seen);
            if (prior.depth) see(row, k, base.x()[r], prior.inputs() - dim);
        }
        own.forward(chosen.count);
        if (prior.depth) base.forward(chosen.count);
    }

    void step(Cell& cell, Pass<T>& own, Pass<T>& base, Index first, Index last, Index k) const {
        const Chosen chosen = choose(first, last, k);
        for (Index row = first; row < last; ++row) {
            copy_few(phis + node(row, k) * size, size, phis + node(row, k + 1) * size);
            for (Index m = 0; m < dim; ++m)
                states[node(row, k + 1) * dim + m] = states[node(row, k) * dim + m] + shocks[(row * steps + k) * dim + m];
        }
        open_gates(cell, chosen, k);
        for (Index r = 0; r < chosen.begun; ++r)
            for (Index h = 0; h < size; h += width<T>) {
                const Vector<T> update = load(cell.seen[r] + size + h), candidate = load(cell.seen[r] + 2 * size + h);
                store(phis + node(chosen.beginning[r], k + 1) * size + h,
                      candidate + update * (load(cell.phi[r] + h) - candidate));
            }
        evaluate(own, base, chosen, k);
        for (Index r = 0; r < chosen.count; ++r)
            for (Index m = 0, row = chosen.active[r]; m < dim; ++m) {
                const T drift = prior.depth ? base.y()[r][m] + diffusion[m] * own.y()[r][m] : own.y()[r][m];
                drifts[(row * steps + k) * dim + m] = drift;
                states[node(row, k + 1) * dim + m] += drift * length(row, k);
            }
    }

    void drift_back(Pass<T>& own, Pass<T>& base, Gradient& gradient, const Chosen& chosen, Index k) const {
        evaluate(own, base, chosen, k);
        for (Index r = 0; r < chosen.count; ++r)
            for (Index m = 0, row = chosen.active[r]; m < dim; ++m) {
                const T score = d_drifts[(row * steps + k) * dim + m] + d_states[node(row, k + 1) * dim + m] * length(row, k);
                own.dy()[r][m] = prior.depth ? score * diffusion[m] : score;
                if (prior.depth) base.dy()[r][m] = score, gradient.diffusion[m] += score * own.y()[r][m];
            }
        own.backward(gradient.net, chosen.count);
        if (prior.depth) base.backward(gradient.prior, chosen.count);
        for (Index r = 0; r < chosen.count; ++r) {
            const Index row = chosen.active[r], seen = dim + width_in;
            unsee(row, k, own.dx()[r], width_in);
            if (prior.depth) unsee(row, k, base.dx()[r], prior.inputs() - dim);
            for (Index h = seen; h < net.inputs(); ++h) d_phi[row * size + h - seen] += own.dx()[r][h];
        }
    }

    // The gates' values are replaced by the scores of their arguments.
    void gates_back(Cell& cell, Gradient& gradient, const Chosen& chosen, Index k) const {
        open_gates(cell, chosen, k);
        for (Index r = 0; r < chosen.begun; ++r)
            for (Index h = 0; h < size; h += width<T>) {
                T *seen = cell.seen[r] + h, *recalled = cell.recalled[r] + h;
                const Vector<T> reset = load(seen), update = load(seen + size), candidate = load(seen + 2 * size);
                const Vector<T> score = load(d_phi + chosen.beginning[r] * size + h);
                const Vector<T> d_candidate = score * (1 - update) * (1 - candidate * candidate);
                const Vector<T> d_reset = d_candidate * load(recalled + 2 * size) * reset * (1 - reset);
                const Vector<T> d_update = score * (load(cell.phi[r] + h) - candidate) * update * (1 - update);
                for (T* to : {seen, recalled}) store(to, d_reset), store(to + size, d_update);
                store(seen + 2 * size, d_candidate), store(recalled + 2 * size, d_candidate * reset);
                store(cell.d_phi[r] + h, score * update);
            }
        cell.dx.clear(chosen.begun);
        of_inputs.backward(cell.x, cell.seen, cell.dx, gradient.gates[0], chosen.begun);
        of_phi.backward(cell.phi, cell.recalled, cell.d_phi, gradient.gates[1], chosen.begun);
        for (Index r = 0; r < chosen.begun; ++r) {
            unsee(chosen.beginning[r], k, cell.dx[r], width_in);
            copy_few(cell.d_phi[r], size, d_phi + chosen.beginning[r] * size);
        }
    }

    void run(Index group) {
        Cell cell(dim + width_in, size);
        Pass<T> own(net), base(prior);
        Gradient& gradient = gradients[group];
        if (Backward)
            gradient = {{of_inputs.no_gradient(), of_phi.no_gradient()}, net.no_gradient(), prior.no_gradient(),
                        std::vector<T>(dim)};
        for (Index first = rows * group / groups(), end = rows * (group + 1) / groups(); first < end; first += BLOCK) {
            const Index last = std::min(first + BLOCK, end);
            for (Index k = 0; !Backward && k < steps; ++k) step(cell, own, base, first, last, k);
            for (Index k = steps - 1; Backward && k >= 0; --k) {
                const Chosen chosen = choose(first, last, k);
                for (Index row = first; row < last; ++row)
                    for (Index m = 0; m < dim; ++m) d_states[node(row, k) * dim + m] += d_states[node(row, k + 1) * dim + m];
                if (chosen.count) drift_back(own, base, gradient, chosen, k);
                if (chosen.begun) gates_back(cell, gradient, chosen, k);
            }
        }
    }

    void finish() const {
        for (Index group = 0; Backward && group < groups(); ++group) {
            const Gradient& gradient = gradients[group];
            of_inputs.hand_back(gradient.gates[0]), of_phi.hand_back(gradient.gates[1]);
            net.hand_back(gradient.net), prior.hand_back(gradient.prior);
            for (Index m = 0; m < dim; ++m) d_diffusion[m] += gradient.diffusion[m];
        }
    }
};

EXPORT(guide_forward_float32, GuideKernel<float, false>)
EXPORT(guide_forward_float64, GuideKernel<double, false>)
EXPORT(guide_backward_float32, GuideKernel<float, true>)
EXPORT(guide_backward_float64, GuideKernel<double, true>)
