// Shift each block of an image by its own subpixel offset. `warp.py` has the reference.
#include <math.h>

#include "stages.h"

// A block is taken in pieces of this width, which is one vector, and has at most this many rows.
enum { PIECE = 8, TALLEST = 16, TAPS = 8 };
typedef float Piece __attribute__((vector_size(4 * PIECE), aligned(4), may_alias));

// The weights of a windowed sinc, and the first of the lines that they apply to.
static ptrdiff_t sinc(float shift, ptrdiff_t limit, float weights[TAPS]) {
    // Larger shifts read only edge pixels, so clamp to this. NaN becomes -far.
    float far = (float)(limit + TAPS), sum = 0;
    shift = shift > -far ? (shift < far ? shift : far) : -far;
    float whole = floorf(shift), part = fminf(fmaxf(shift - whole, 1e-6f), 1 - 1e-6f);
    for (int tap = 0; tap < TAPS; tap++) {
        // The sine is the same for all taps but for its sign, and cancels when they are scaled to a sum of 1.
        float distance = (float)(tap - TAPS / 2 + 1) - part, window = 1 - distance * distance / (TAPS * TAPS / 4);
        sum += weights[tap] = (tap % 2 ? -1.f : 1.f) * window * window / distance;
    }
    for (int tap = 0; tap < TAPS; tap++) weights[tap] /= sum;
    return (ptrdiff_t)whole - TAPS / 2 + 1;
}

typedef struct {
    ptrdiff_t height, width;
    ptrdiff_t top, left;  // of what is read
    float down[TAPS], across[TAPS];
} Window;

INLINE void move_piece(const float *plane, const Window *window, float *out, ptrdiff_t rows, ptrdiff_t columns) {
    Piece lines[TALLEST + TAPS - 1];
    bool inside = window->left >= 0 && window->left + PIECE + TAPS - 1 <= window->width;
    for (ptrdiff_t y = 0; y < rows + TAPS - 1; y++) {
        const float *row = plane + least(most(window->top + y, 0), window->height - 1) * window->width;
        float edge[PIECE + TAPS - 1];
        for (int x = 0; !inside && x < PIECE + TAPS - 1; x++) {
            edge[x] = row[least(most(window->left + x, 0), window->width - 1)];
        }
        const float *in = inside ? row + window->left : edge;
        lines[y] = window->across[0] * *(const Piece *)in;
        UNROLL for (int tap = 1; tap < TAPS; tap++) lines[y] += window->across[tap] * *(const Piece *)(in + tap);
    }
    for (ptrdiff_t y = 0; y < rows; y++, out += window->width) {
        Piece sum = window->down[0] * lines[y];
        UNROLL for (int tap = 1; tap < TAPS; tap++) sum += window->down[tap] * lines[y + tap];
        if (columns == PIECE) *(Piece *)out = sum;
        for (ptrdiff_t x = 0; columns < PIECE && x < columns; x++) out[x] = sum[x];
    }
}

// `image` and `out` are dense (planes, height, width), and `flow` is (2, blocks down, blocks across): right, then down.
// `block` is 8 or 16.
__attribute__((visibility("default"))) void camsim_warp(const float *image, const float *flow, float *out, int planes,
                                                        int height, int width, int block) {
    ptrdiff_t across = round_up(width, block) / block, blocks = across * (round_up(height, block) / block);
    for (ptrdiff_t top = 0; top < height; top += block) {
        for (ptrdiff_t left = 0; left < width; left += block) {
            const float *own = flow + top / block * across + left / block;
            Window window = {.height = height, .width = width};
            window.left = left + sinc(own[0], width, window.across);
            window.top = top + sinc(own[blocks], height, window.down);
            for (ptrdiff_t x = left; x < least(left + block, width); x += PIECE, window.left += PIECE) {
                for (ptrdiff_t plane = 0; plane < planes; plane++) {
                    const ptrdiff_t start = plane * height * width;
                    float *piece = out + start + top * width + x;
                    move_piece(image + start, &window, piece, least(block, height - top), least(PIECE, width - x));
                }
            }
        }
    }
}
