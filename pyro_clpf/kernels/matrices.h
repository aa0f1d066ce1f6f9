// Small dense matrices in float64, stored by rows.
#pragma once

#include "common.h"

using Numbers = std::vector<double>;

inline double dot(const double* a, const double* b, Index n) {
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += a[i] * b[i];
    return sum;
}

// Takes strips of `Bytes` from the column `j` on, while they fit.
template <int Bytes, bool Transpose>
inline void product_strips(double* c, const double* a, const double* b, Index n, Index& j) {
    for (; j + width<double, Bytes> <= n; j += width<double, Bytes>)
        for (Index i = 0; i < n; ++i) {
            Vector<double, Bytes> sum{};
            for (Index k = 0; k < n; ++k) sum += a[Transpose ? k * n + i : i * n + k] * load<Bytes>(b + k * n + j);
            store(c + i * n + j, sum);
        }
}

// c = a b for square matrices, of which the first may be transposed.
template <bool Transpose = false> inline void product(double* c, const double* a, const double* b, Index n) {
    Index j = 0;
    product_strips<32, Transpose>(c, a, b, n, j);
    product_strips<16, Transpose>(c, a, b, n, j);
    product_strips<8, Transpose>(c, a, b, n, j);
}

// c = a bᵀ, by way of `scratch`.
inline void outer_product(double* c, const double* a, const double* b, double* scratch, Index n) {
    for (Index i = 0; i < n; ++i)
        for (Index j = 0; j < n; ++j) scratch[j * n + i] = b[i * n + j];
    product(c, a, scratch, n);
}

// y = aᵀ x.
inline void transposed_times(double* y, const double* a, const double* x, Index n) {
    for (Index j = 0; j < n; ++j) {
        double sum = 0;
        for (Index k = 0; k < n; ++k) sum += a[k * n + j] * x[k];
        y[j] = sum;
    }
}

constexpr double JITTER = 1e-12;

// The lower Cholesky factor of the matrix plus `JITTER` on its diagonal. It holds NaN if there is none.
inline void cholesky(double* root, const double* matrix, Index n) {
    for (Index j = 0; j < n; ++j) {
        const double* own = root + j * n;
        const double pivot = std::sqrt(matrix[j * n + j] + JITTER - dot(own, own, j)), inverse = 1 / pivot;
        root[j * n + j] = pivot;
        for (Index i = j + 1; i < n; ++i) {
            root[i * n + j] = (matrix[i * n + j] - dot(root + i * n, own, j)) * inverse;
            root[j * n + i] = 0;
        }
    }
}

// The symmetric score of the matrix from that of its root, which is used up.
inline void cholesky_backward(double* d_matrix, double* d_root, const double* root, Index n) {
    for (Index j = n - 1; j >= 0; --j) {
        const double inverse = 1 / root[j * n + j];
        for (Index i = n - 1; i > j; --i) {
            const double score = d_root[i * n + j] * inverse;
            d_matrix[i * n + j] = d_matrix[j * n + i] = score / 2;
            d_root[j * n + j] -= score * root[i * n + j];
            for (Index k = 0; k < j; ++k) {
                d_root[i * n + k] -= score * root[j * n + k];
                d_root[j * n + k] -= score * root[i * n + k];
            }
        }
        const double score = d_matrix[j * n + j] = d_root[j * n + j] * inverse / 2;
        for (Index k = 0; k < j; ++k) d_root[j * n + k] -= 2 * score * root[j * n + k];
    }
}
