// Arrays `[entries, ..., rows, channels]` of float64 with any strides, read four series at a time.
//
// A series is a position on all axes but the entries and the rows. An axis that was broadcast has stride 0, so
// what particles share is never copied for them.
#pragma once

#include "common.h"

struct Axes {
    const Index count;
    const Index* const sizes;
    Index series = 1;
    explicit Axes(Call& call) : count(call.size()), sizes(call.sizes) {
        for (Index axis = 0; axis < count; ++axis) series *= call.size();
    }
};

// Counts through the series. Lanes beyond the last one repeat it, and so write what it writes.
struct Place {
    const Axes& axes;
    Index series;
    std::vector<Index> position;
    Index turned[LANES];  // the first axis that changes after each lane's series, or their number if none does

    Place(const Axes& axes, Index first) : axes(axes), series(first), position(axes.count) {
        for (Index axis = axes.count - 1; axis >= 0; first /= axes.sizes[axis--]) position[axis] = first % axes.sizes[axis];
    }

    void advance() {
        for (Index& axis : turned) {
            axis = axes.count;
            if (++series >= axes.series) continue;
            for (--axis; ++position[axis] == axes.sizes[axis]; --axis) position[axis] = 0;
        }
    }
};

// An array's cells in the current four series.
struct Cells {
    double* const cells;  // null for an array that is not wanted
    const Index entry, row;
    Index lanes[LANES] = {};
    bool adjacent = false;

    V read(Index e, Index r = 0) const {
        const double* at = cells + e * entry + r * row;
        return adjacent ? load(at + lanes[0]) : V{at[lanes[0]], at[lanes[1]], at[lanes[2]], at[lanes[3]]};
    }

    // For an array that holds float32 instead, as random numbers are.
    V read_single(Index e, Index r) const {
        const float* at = reinterpret_cast<const float*>(cells) + e * entry + r * row;
        return V{at[lanes[0]], at[lanes[1]], at[lanes[2]], at[lanes[3]]};
    }

    void write(Index e, Index r, V value) const {
        if (!cells) return;
        double* at = cells + e * entry + r * row;
        if (adjacent) return store(at + lanes[0], value);
        at[lanes[0]] = value[0], at[lanes[1]] = value[1], at[lanes[2]] = value[2], at[lanes[3]] = value[3];
    }
};

struct Array : Cells {
    const Index* const strides;
    std::vector<Index> jumps;  // to the next series, by the axis that turns
    Index next = 0;

    Array(Call& call, const Axes& axes) : Cells{call.buffer<double>(), call.size(), call.size()}, strides(call.sizes) {
        call.sizes += axes.count;
    }

    void begin(const Place& place) {
        if (!cells) return;
        jumps.resize(place.axes.count + 1);
        for (Index axis = place.axes.count - 1, rewound = 0; axis >= 0; --axis) {
            next += place.position[axis] * strides[axis], jumps[axis] = strides[axis] - rewound;
            rewound += (place.axes.sizes[axis] - 1) * strides[axis];
        }
    }

    // After each `place.advance()`.
    void follow(const Place& place) {
        if (!cells) return;
        const Index *jump = jumps.data(), *turned = place.turned;
        const Index a = next, b = a + jump[turned[0]], c = b + jump[turned[1]], d = c + jump[turned[2]];
        next = d + jump[turned[3]], adjacent = (b == a + 1) & (c == a + 2) & (d == a + 3);
        lanes[0] = a, lanes[1] = b, lanes[2] = c, lanes[3] = d;
    }
};
