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

// Each lane's position on each axis. Lanes beyond the last series repeat it, and so write what it writes.
struct Place {
    const Axes& axes;
    Index series;
    std::vector<Index> next, lanes;

    Place(const Axes& axes, Index first) : axes(axes), series(first), next(axes.count), lanes(LANES * axes.count) {
        for (Index axis = axes.count - 1; axis >= 0; first /= axes.sizes[axis--]) next[axis] = first % axes.sizes[axis];
    }

    void advance() {
        for (Index lane = 0; lane < LANES; ++lane) {
            for (Index axis = 0; axis < axes.count; ++axis) lanes[lane * axes.count + axis] = next[axis];
            if (++series >= axes.series) continue;
            for (Index axis = axes.count - 1; ++next[axis] == axes.sizes[axis]; --axis) next[axis] = 0;
        }
    }
};

struct Array {
    double* const cells;  // null for one that is not wanted
    const Index entry, row;
    const Index* const strides;
    double* lanes[LANES] = {};
    bool adjacent = false;

    Array(Call& call, const Axes& axes)
        : cells(call.buffer<double>()), entry(call.size()), row(call.size()), strides(call.sizes) {
        call.sizes += axes.count;
    }

    void seek(const Place& place) {
        if (!cells) return;
        adjacent = true;
        for (Index lane = 0, count = place.axes.count; lane < LANES; ++lane) {
            Index offset = 0;
            for (Index axis = 0; axis < count; ++axis) offset += place.lanes[lane * count + axis] * strides[axis];
            lanes[lane] = cells + offset, adjacent &= lanes[lane] - lanes[0] == lane;
        }
    }

    V read(Index e, Index r = 0) const {
        const Index at = e * entry + r * row;
        return adjacent ? load(lanes[0] + at) : V{lanes[0][at], lanes[1][at], lanes[2][at], lanes[3][at]};
    }

    void write(Index e, Index r, V value) const {
        const Index at = e * entry + r * row;
        if (adjacent) return store(lanes[0] + at, value);
        if (cells) lanes[0][at] = value[0], lanes[1][at] = value[1], lanes[2][at] = value[2], lanes[3][at] = value[3];
    }
};
