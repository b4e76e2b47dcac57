// The matrix product that every convolution uses: pixels times weights, a few of each in registers at a time.
#pragma once

#include "stages.h"

enum { PIXELS = 6 };

// Input k of pixel m is `taps[k][m * step]`; or without `taps`, `first[m * step + k]`.
typedef struct {
    const float *const *taps;
    const float *first;
    ptrdiff_t step;
    int count;
} Inputs;

// Pixel m goes to `out + (m - start) * pitch`. It starts from `bias`, and then has that row of `add` added.
typedef struct {
    float *out;
    const float *bias, *add;
    ptrdiff_t pitch, start;
} Outputs;

// Weights are packed in panels of up to PANEL vectors of outputs. Each panel holds the weights of all inputs.
INLINE ptrdiff_t packed_place(ptrdiff_t input, ptrdiff_t output, ptrdiff_t inputs, ptrdiff_t outputs) {
    ptrdiff_t start = output / (PANEL * LANES) * (PANEL * LANES);
    return start * inputs + input * least(PANEL * LANES, outputs - start) + output - start;
}

INLINE void multiply_tile(const int pixels, const int vectors, const bool gathered, const Inputs *inputs, int parts,
                          const float *weights, Outputs to, ptrdiff_t m, ptrdiff_t n) {
    Vector sums[PIXELS][PANEL];
    UNROLL for (int j = 0; j < vectors; j++) {
        Vector start = to.bias ? ((const Vector *)(to.bias + n))[j] : (Vector){0};
        UNROLL for (int i = 0; i < pixels; i++) sums[i][j] = start;
    }
    if (gathered) {
        // The output and `add` rows may have left the cache, so prefetch them while the products are summed.
        UNROLL for (int i = 0; i < pixels; i++) {
            ptrdiff_t at = (m - to.start + i) * to.pitch + n;
            UNROLL for (int j = 0; j < vectors * LANES; j += LINE) {
                if (to.add) __builtin_prefetch(to.add + at + j);
                __builtin_prefetch(to.out + at + j, 1);
            }
        }
    }
    const Vector *row = (const Vector *)weights;
    for (const Inputs *part = inputs; part < inputs + parts; part++) {
        ptrdiff_t step = part->step;
        for (int k = 0; k < part->count; k++, row += vectors) {
            const float *values = (gathered ? part->taps[k] : part->first + k) + m * step;
            UNROLL for (int i = 0; i < pixels; i++) {
                float value = values[i * step];
                UNROLL for (int j = 0; j < vectors; j++) sums[i][j] += value * row[j];
            }
        }
    }
    UNROLL for (int i = 0; i < pixels; i++) {
        ptrdiff_t at = (m - to.start + i) * to.pitch + n;
        UNROLL for (int j = 0; j < vectors; j++) {
            if (to.add) sums[i][j] += ((const Vector *)(to.add + at))[j];
            ((Vector *)(to.out + at))[j] = sums[i][j];
        }
    }
}

INLINE void multiply_panel(const int vectors, const bool gathered, const Inputs *inputs, int parts,
                           const float *weights, Outputs to, ptrdiff_t m, ptrdiff_t stop, ptrdiff_t n) {
    for (; m + PIXELS <= stop; m += PIXELS) multiply_tile(PIXELS, vectors, gathered, inputs, parts, weights, to, m, n);
    for (; m < stop; m++) multiply_tile(1, vectors, gathered, inputs, parts, weights, to, m, n);
}

// Pixels `to.start` to `stop`, for `outputs` that are a whole number of vectors.
INLINE void multiply(const bool gathered, const Inputs *inputs, int parts, const float *weights, Outputs to,
                     ptrdiff_t stop, ptrdiff_t outputs) {
    ptrdiff_t count = 0;
    for (int p = 0; p < parts; p++) count += inputs[p].count;
    for (ptrdiff_t n = 0; n < outputs; n += PANEL * LANES) {
        // Each width gets its own loop, so that the sums stay in registers.
        ptrdiff_t vectors = least(PANEL, (outputs - n) / LANES);
        UNROLL for (int width = 1; width <= PANEL; width++) {
            if (vectors == width)
                multiply_panel(width, gathered, inputs, parts, weights + n * count, to, to.start, stop, n);
        }
    }
}
