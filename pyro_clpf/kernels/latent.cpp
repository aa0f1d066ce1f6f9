// The Gaussian filter over the latent SDE, with the gradient of its log density.
// `observation/filters/latent.py` is the plain version, and has the arrays' shapes.
//
// A few series share each pass through the networks. The way back keeps only each slot's two beliefs, and computes
// the rest again.
#include "beliefs.h"
#include "field.h"

constexpr Index SERIES = 4;

template <class T, bool Backward> struct LatentFilter {
    const Index series, slots, n, channels;
    const Field<T> field;
    const Network<T> readout;
    const T *first, *rate, *noise, *length, *jump, *driving, *showing, *low, *high, *codes, *errors;
    T *density, *beliefs, *sites, *d_first, *d_jump, *d_rate, *d_noise;

    struct Gradient {
        std::vector<Block<T>> field, readout;
        Numbers rate, noise;
    };
    std::vector<Gradient> gradients;

    explicit LatentFilter(Call& call)
        : series(call.size()), slots(call.size()), n(call.size()), channels(call.size()), field(n, call), readout(call),
          gradients(groups()) {
        for (auto own : {&first, &rate, &noise, &length, &jump, &driving, &showing, &low, &high, &codes, &errors})
            *own = call.buffer<T>();
        for (auto own : {&density, &beliefs, &sites, &d_first, &d_jump, &d_rate, &d_noise}) *own = call.buffer<T>();
    }

    Index groups() const { return (series + SERIES - 1) / SERIES; }

    struct Work {
        const LatentFilter& all;
        const Index n, points, size, begin, count;
        FieldStep<T> step;
        Pass<T> shown;
        Prediction prediction;
        Correction correction;
        Numbers tape, scores, spread;
        std::vector<Index> active;

        Work(const LatentFilter& all, Index begin)
            : all(all), n(all.n), points(2 * n + 1), size(n + n * n), begin(begin),
              count(std::min(SERIES, all.series - begin)), step(all.field, SERIES * points),
              shown(all.readout, SERIES * points), prediction(n), correction(n, all.channels),
              tape((Backward ? 2 * all.slots + 1 : 3) * count * size), scores(count * size), spread(points * n) {}

        // Stage 2k is before slot k, and 2k + 1 is after its step.
        Gaussian belief(Index s, Index stage) { return {n, &tape[((Backward ? stage : stage % 3) * count + s) * size]}; }
        Gaussian score(Index s) { return {n, &scores[s * size]}; }
        Index place(Index s, Index k) const { return (begin + s) * all.slots + k; }

        void move_points(Index k) {
            active.clear();
            for (Index s = 0; s < count; ++s) {
                const Index at = place(s, k), row = active.size() * points;
                if (!(all.length[at] > 0)) continue;
                active.push_back(s);
                belief(s, 2 * k).spread(&step.x[row * n]);
                for (Index r = row; r < row + points; ++r) {
                    step.prepare(r, all.length[at], all.driving + at * all.field.conditions());
                    for (Index i = 0; all.jump && i < n; ++i) step.x[r * n + i] += all.jump[at * n + i];
                }
            }
            step.forward(active.size() * points);
        }

        void show_points(Index k) {
            const Index conditions = all.readout.inputs() - n;
            active.clear();
            for (Index s = 0; s < count; ++s) {
                const Index at = place(s, k), row = active.size() * points;
                const T* codes = all.codes + at * all.channels;
                if (std::all_of(codes, codes + all.channels, [](T code) { return code == 0; })) continue;
                active.push_back(s);
                belief(s, 2 * k + 1).spread(spread.data());
                for (Index p = 0; p < points; ++p) {
                    for (Index i = 0; i < n; ++i) shown.x()[row + p][i] = T(spread[p * n + i]);
                    for (Index c = 0; c < conditions; ++c) shown.x()[row + p][n + c] = all.showing[at * conditions + c];
                }
            }
            shown.forward(active.size() * points);
        }

        // Takes the cells of the `a`th active series.
        void correct(Index a, Index k) {
            correction.begin();
            for (Index d = 0, at = place(active[a], k) * all.channels; d < all.channels; ++d, ++at) {
                if (all.codes[at] == 0) continue;
                const double noise = double(all.noise[d]) + (all.errors ? all.errors[at] : 0);
                correction.image.read(d, shown.y()[a * points], shown.y().stride);
                const auto [forecast, variance] = correction.take(d, noise, all.low[at], all.high[at], int(all.codes[at]));
                if (!all.sites) continue;
                const Cell& cell = correction.cells.back().second;
                const double rest = 1 + cell.weight * (noise - variance);
                all.sites[2 * at] = T(cell.weight / rest), all.sites[2 * at + 1] = T((cell.weight * forecast + cell.pull) / rest);
            }
        }

        void carry(Index stage) {
            for (Index s = 0; s < count; ++s) std::copy_n(belief(s, stage).mean, size, belief(s, stage + 1).mean);
        }

        void forward() {
            for (Index s = 0; s < count; ++s) std::copy_n(all.first + (begin + s) * size, size, belief(s, 0).mean);
            for (Index k = 0; k < all.slots; ++k) {
                carry(2 * k), move_points(k);
                for (size_t a = 0; a < active.size(); ++a) {
                    prediction.read(&step.y[a * points * n]);
                    prediction.forward(belief(active[a], 2 * k + 1), all.rate, all.length[place(active[a], k)]);
                }
                carry(2 * k + 1), show_points(k);
                for (size_t a = 0; a < active.size(); ++a) {
                    correct(a, k);
                    correction.forward(belief(active[a], 2 * k + 1), belief(active[a], 2 * k + 2));
                    double total = 0;
                    for (const auto& own : correction.cells) total += own.second.log_density();
                    all.density[place(active[a], k)] = T(total);
                }
                for (Index s = 0; all.beliefs && s < count; ++s)
                    std::copy_n(belief(s, 2 * k + 2).mean, size, all.beliefs + place(s, k) * size);
            }
        }

        void back_through_row(Gradient& gradient, Index k) {
            show_points(k);
            shown.dy().clear(active.size() * points);
            for (size_t a = 0; a < active.size(); ++a) {
                const Index s = active[a];
                correct(a, k);
                correction.backward(belief(s, 2 * k + 1), belief(s, 2 * k + 2), score(s), gradient.noise.data());
                for (const auto& own : correction.cells)
                    correction.score.write(own.first, shown.dy()[a * points], shown.dy().stride);
            }
            shown.backward(gradient.readout, active.size() * points);
            for (size_t a = 0; a < active.size(); ++a) {
                for (Index p = 0; p < points; ++p) std::copy_n(shown.dx()[a * points + p], n, &spread[p * n]);
                score(active[a]).collect(spread.data());
            }
        }

        void back_through_step(Gradient& gradient, Index k) {
            move_points(k);
            for (size_t a = 0; a < active.size(); ++a) {
                const Index s = active[a];
                prediction.read(&step.y[a * points * n]);
                prediction.backward(belief(s, 2 * k + 1), score(s), &step.score[a * points * n]);
                for (Index i = 0; i < n; ++i) gradient.rate[i] += prediction.covariance[i * n + i] * all.length[place(s, k)];
            }
            step.backward(gradient.field, active.size() * points);
            for (size_t a = 0; a < active.size(); ++a) {
                const Gaussian own = score(active[a]);
                std::fill_n(own.mean, size, 0);
                own.collect(&step.score[a * points * n]);
                if (all.d_jump) std::copy_n(own.mean, n, all.d_jump + place(active[a], k) * n);
            }
        }
    };

    void run(Index group) {
        Work work(*this, group * SERIES);
        work.forward();
        if (!Backward) return;
        Gradient& gradient = gradients[group] = {field.net.no_gradient(), readout.no_gradient(), Numbers(n), Numbers(channels)};
        for (Index k = slots - 1; k >= 0; --k) work.back_through_row(gradient, k), work.back_through_step(gradient, k);
        std::copy(work.scores.begin(), work.scores.end(), d_first + work.begin * work.size);
    }

    void finish() const {
        for (Index group = 0; Backward && group < groups(); ++group) {
            const Gradient& own = gradients[group];
            field.net.hand_back(own.field), readout.hand_back(own.readout);
            for (Index i = 0; i < n; ++i) d_rate[i] += T(own.rate[i]);
            for (Index d = 0; d < channels; ++d) d_noise[d] += T(own.noise[d]);
        }
    }
};

EXPORT(latent_filter_float32, LatentFilter<float, false>)
EXPORT(latent_filter_float64, LatentFilter<double, false>)
EXPORT(latent_gradient_float32, LatentFilter<float, true>)
EXPORT(latent_gradient_float64, LatentFilter<double, true>)
