// The Kalman filter of one measured number a row, its gradient and its smoother, in float64.
//
//     x ← F x + w,   F = diag(matrix, I),   Cov w = diag(added, wander)
//     y = h x + e,   h = (1, loading),      Var e = noise
//
// With k = P h, the forecast f = h m and its variance v = h k + noise, a row updates
//
//     m += k · pull,   P -= k kᵀ · weight
//
// A measured value has pull = (y - f) / v and weight = 1 / v. An interval has the two numbers that match the
// moments of the truncated normal. Further columns of values go through the same gains.
// Arrays are `[entries, rows, series]`, and four series share a vector.
#include "common.h"
#include "truncation.h"

using V = Vector<double>;
constexpr Index LANES = width<double>;
enum Code { HAS_LOW = 1, HAS_HIGH = 2, EXACT = 4 };
enum Job { FORWARD, BACKWARD, SMOOTH };

// Vectors in ordinary memory, which need not be aligned.
struct Vectors {
    std::vector<double> cells;
    explicit Vectors(Index count) : cells(count * LANES) {}
    V& operator[](Index i) { return *reinterpret_cast<V*>(cells.data() + i * LANES); }
};

struct System {
    double *matrix, *added, *wander, *loading, *noise, *values, *upper, *mean, *covariance;
    explicit System(Call& call) {
        for (double** part : {&matrix, &added, &wander, &loading, &noise, &values, &upper, &mean, &covariance})
            *part = call.buffer<double>();
    }
};

struct Problem {
    const Index series, rows, core, n, columns;
    const System given;
    const double* codes;
    // Results; on the way back, their scores. The smoother fills `forecast` with the signal and `mean` with a score.
    double *forecast, *variance, *mean, *covariance;
    const System score;

    explicit Problem(Call& call)
        : series(call.size()), rows(call.size()), core(call.size()), n(call.size()), columns(call.size()), given(call),
          codes(call.buffer<double>()), forecast(call.buffer<double>()), variance(call.buffer<double>()),
          mean(call.buffer<double>()), covariance(call.buffer<double>()), score(call) {}
};

// Four series, from `first` on.
struct Filter : Problem {
    Index first = 0, lanes = 0;
    const Index moments = n * (columns + n);
    Vectors state{moments}, d_state{moments}, matrix{core * core}, h{n}, k{n}, dk{n}, pull{columns}, miss{columns};
    Vectors spare{core * n};
    V code, spread, weight, kept;

    explicit Filter(const Problem& problem) : Problem(problem) {}
    V& m(Vectors& of, Index i, Index column) { return of[i * columns + column]; }
    V& P(Vectors& of, Index i, Index j) { return of[n * columns + i * n + j]; }

    V read(const double* array, Index at) const {
        if (lanes == LANES) return load(array + at * series + first);
        V value{};
        for (Index lane = 0; lane < lanes; ++lane) value[lane] = array[at * series + first + lane];
        return value;
    }
    void write(double* array, Index at, V value) const {
        if (lanes == LANES) return store(array + at * series + first, value);
        for (Index lane = 0; lane < lanes; ++lane) array[at * series + first + lane] = value[lane];
    }
    void read_moments(Vectors& to, const double* means, const double* covariances) {
        for (Index i = 0; i < moments; ++i) to[i] = i < n * columns ? read(means, i) : read(covariances, i - n * columns);
    }
    void write_moments(Vectors& from, double* means, double* covariances) {
        for (Index i = 0; i < n * columns; ++i) write(means, i, from[i]);
        for (Index i = 0; i < n * n; ++i) write(covariances, i, from[n * columns + i]);
    }
    void read_system(Index row) {
        for (Index i = 0; i < core * core; ++i) matrix[i] = read(given.matrix, i * rows + row);
        for (Index i = 0; i < n; ++i) h[i] = i ? read(given.loading, (i - 1) * rows + row) : V{} + 1;
    }

    // Multiplies the first entries of a strided vector by the matrix, or by its transpose.
    void transform(V* x, Index stride, bool transposed) {
        for (Index i = 0; i < core; ++i) {
            V sum{};
            for (Index j = 0; j < core; ++j) sum += matrix[transposed ? j * core + i : i * core + j] * x[j * stride];
            spare[i] = sum;
        }
        for (Index i = 0; i < core; ++i) x[i * stride] = spare[i];
    }
    void transform(Vectors& of, bool transposed) {
        for (Index c = 0; c < columns; ++c) transform(&m(of, 0, c), columns, transposed);
        for (Index j = 0; j < n; ++j) transform(&P(of, 0, j), n, transposed);
        for (Index i = 0; i < n; ++i) transform(&P(of, i, 0), 1, transposed);
    }

    Truncation truncation(Index row, Index lane) {
        const double scale = std::sqrt(spread[lane]), low = miss[0][lane];
        const double high = low + given.upper[row * series + first + lane] - given.values[row * series + first + lane];
        return Truncation(low / scale, high / scale, int(code[lane]) & HAS_LOW, int(code[lane]) & HAS_HIGH);
    }
    bool is_interval(Index lane) const { return code[lane] > 0 && code[lane] < double(EXACT); }

    // Moves the state to the row, and finds the gains.
    void foresee(Index row, bool report) {
        read_system(row);
        transform(state, false);
        for (Index i = 0; i < core; ++i)
            for (Index j = 0; j < core; ++j) P(state, i, j) += read(given.added, (i * core + j) * rows + row);
        for (Index i = core; i < n; ++i) P(state, i, i) += read(given.wander, (i - core) * rows + row);
        V signal{};
        for (Index i = 0; i < n; ++i) {
            V sum{};
            for (Index j = 0; j < n; ++j) sum += P(state, j, i) * h[j];
            k[i] = sum, signal += sum * h[i];
        }
        const V noise = read(given.noise, row), zero{};
        code = read(codes, row), spread = (signal < 0 ? zero : signal) + noise;
        weight = code > 0 ? 1 / (code > 0 ? spread : zero + 1) : zero;
        kept = code > 0 ? noise * weight : zero + 1;
        for (Index c = 0; c < columns; ++c) {
            V sum{};
            for (Index i = 0; i < n; ++i) sum += h[i] * m(state, i, c);
            miss[c] = read(given.values, c * rows + row) - sum;
            if (report) write(forecast, c * rows + row, sum);
        }
        pull[0] = weight * miss[0];
        for (Index lane = 0; lane < lanes; ++lane)
            if (is_interval(lane)) {
                const Truncation cut = truncation(row, lane);
                pull[0][lane] = cut.mean / std::sqrt(spread[lane]), weight[lane] *= cut.shrink;
                kept[lane] = 1 - cut.shrink + cut.shrink * kept[lane];
            }
        for (Index c = 1; c < columns; ++c) pull[c] = weight * miss[c];
    }

    void update() {
        for (Index i = 0; i < n; ++i)
            for (Index c = 0; c < columns; ++c) m(state, i, c) += k[i] * pull[c];
        for (Index i = 1; i < n; ++i)
            for (Index j = 1; j <= i; ++j) P(state, j, i) = P(state, i, j) -= weight * k[i] * k[j];
        // The first row comes from P h = k · kept. That product survives noise far below the prior's scale.
        for (Index j = n - 1; j >= 0; --j) {
            V entry = k[j] * kept;
            for (Index i = 1; i < n; ++i) entry -= h[i] * P(state, i, j);
            P(state, 0, j) = P(state, j, 0) = entry;
        }
    }

    // From the score of the moments after the row to that of the moments before its measurement.
    void update_back(Index row) {
        V d_weight{}, d_spread = read(variance, row), d_upper{};
        for (Index i = 0; i < n; ++i) {
            V sum{};
            for (Index j = 0; j < n; ++j) sum += P(d_state, i, j) * k[j];
            dk[i] = -2 * weight * sum, d_weight -= sum * k[i], spare[i] = V{};
        }
        for (Index c = columns - 1; c >= 0; --c) {
            V d_pull{};
            for (Index i = 0; i < n; ++i) d_pull += k[i] * m(d_state, i, c), dk[i] += pull[c] * m(d_state, i, c);
            V d_value = weight * d_pull;
            if (c) d_weight += d_pull * miss[c];
            else first_column_back(row, d_pull, d_weight, d_value, d_upper, d_spread);
            write(score.values, c * rows + row, d_value);
            const V d_forecast = read(forecast, c * rows + row) - d_value - d_upper;
            for (Index i = 0; i < n; ++i) spare[i] += d_forecast * m(state, i, c), m(d_state, i, c) += d_forecast * h[i];
        }
        write(score.upper, row, d_upper), write(score.noise, row, d_spread);
        for (Index i = 0; i < n; ++i) dk[i] += d_spread * h[i];
        for (Index i = 0; i < n; ++i) {
            V d_loading = spare[i] + d_spread * k[i];
            for (Index j = 0; j < n; ++j)
                d_loading += P(state, i, j) * dk[j], P(d_state, i, j) += (dk[i] * h[j] + h[i] * dk[j]) / 2;
            if (i) write(score.loading, (i - 1) * rows + row, d_loading);
        }
    }

    void first_column_back(Index row, V d_pull, V d_weight, V& d_value, V& d_upper, V& d_spread) {
        V change = -weight * weight * (d_weight + d_pull * miss[0]);
        for (Index lane = 0; lane < lanes; ++lane)
            if (is_interval(lane)) {
                const Truncation cut = truncation(row, lane);
                const double v = spread[lane], scale = std::sqrt(v), d_mean = d_pull[lane] / scale;
                const double low = cut.d_low(d_mean, d_weight[lane] / v), high = cut.d_high(d_mean, d_weight[lane] / v);
                d_value[lane] = low / scale, d_upper[lane] = high / scale;
                change[lane] = -((cut.low * low + cut.high * high + d_mean * cut.mean) / 2 + d_weight[lane] * weight[lane]) / v;
            }
        d_spread += change;
    }

    // `state` holds the moments before the transition.
    void transition_back(Index row) {
        for (Index i = core; i < n; ++i) write(score.wander, (i - core) * rows + row, P(d_state, i, i));
        for (Index j = 0; j < core; ++j) transform(&P(state, 0, j), n, false);
        for (Index i = 0; i < core; ++i)
            for (Index j = 0; j < core; ++j) {
                V sum{};
                for (Index l = 0; l < n; ++l) sum += 2 * P(d_state, i, l) * P(state, l, j);
                for (Index c = 0; c < columns; ++c) sum += m(d_state, i, c) * m(state, j, c);
                write(score.matrix, (i * core + j) * rows + row, sum);
                write(score.added, (i * core + j) * rows + row, P(d_state, i, j));
            }
        transform(d_state, true);
    }

    void forward() {
        for (Index row = 0; row < rows; ++row) foresee(row, true), write(variance, row, spread), update();
        write_moments(state, mean, covariance);
    }

    void backward(Vectors& tape) {
        auto recall = [&](Index row) { std::copy_n(&tape.cells[row * moments * LANES], moments * LANES, state.cells.data()); };
        for (Index row = 0; row < rows; ++row) {
            std::copy_n(state.cells.data(), moments * LANES, &tape.cells[row * moments * LANES]);
            foresee(row, false), update();
        }
        read_moments(d_state, mean, covariance);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < i; ++j) P(d_state, i, j) = P(d_state, j, i) = (P(d_state, i, j) + P(d_state, j, i)) / 2;
        for (Index row = rows - 1; row >= 0; --row) {
            recall(row), foresee(row, false), update_back(row);
            recall(row), transition_back(row);
        }
        write_moments(d_state, score.mean, score.covariance);
    }

    // Going back, dk is the score of the later rows for the state's mean. No matrix is inverted.
    void smooth(Vectors& tape) {
        for (Index row = 0; row < rows; ++row) {
            foresee(row, true), update();
            for (Index i = 0; i < n; ++i) tape[row * (n + 2) + i] = k[i];
            tape[row * (n + 2) + n] = pull[0], tape[row * (n + 2) + n + 1] = weight;
        }
        for (Index i = 0; i < n; ++i) dk[i] = V{};
        for (Index row = rows - 1; row >= 0; --row) {
            const V* gains = &tape[row * (n + 2)];
            V own = gains[n], signal = read(forecast, row);
            read_system(row);
            for (Index i = 0; i < n; ++i) own -= gains[n + 1] * gains[i] * dk[i];
            for (Index i = 0; i < n; ++i) dk[i] += h[i] * own, signal += gains[i] * dk[i];
            write(forecast, row, signal);
            transform(&dk[0], 1, true);
        }
        for (Index i = 0; i < n; ++i) write(mean, i, dk[i]);
    }
};

template <Job job> struct KalmanKernel : Problem {
    using Problem::Problem;
    Index blocks() const { return (series + LANES - 1) / LANES; }
    Index groups() const { return std::clamp<Index>(blocks() * rows / 1024, 1, std::clamp<Index>(blocks(), 1, 16)); }

    void run(Index group) {
        Filter filter(*this);
        Vectors tape(rows * (job == BACKWARD ? filter.moments : job == SMOOTH ? n + 2 : 0));
        for (Index block = blocks() * group / groups(); block < blocks() * (group + 1) / groups(); ++block) {
            filter.first = block * LANES, filter.lanes = std::min(LANES, series - filter.first);
            filter.read_moments(filter.state, given.mean, given.covariance);
            job == FORWARD ? filter.forward() : job == BACKWARD ? filter.backward(tape) : filter.smooth(tape);
        }
    }
    void finish() const {}
};

EXPORT(kalman_forward_float64, KalmanKernel<FORWARD>)
EXPORT(kalman_backward_float64, KalmanKernel<BACKWARD>)
EXPORT(kalman_smooth_float64, KalmanKernel<SMOOTH>)
