// A 3x3 convolution with zero padding by Winograd's F(4x4, 3x3) (Lavin and Gray 2016).
//
// Each 6x6 tile of the input is transformed so that its 4x4 outputs take 36 multiplications, and not 144. Those are 36
// matrix products over the channels. The weights are (outputs, 3, 3, inputs), and no image is planar.
#include "product.h"

enum { SIDE = 6, POINTS = SIDE * SIDE, TILE = 4 };
// Tiles in each product. More reuse the weights better, and need more of the cache.
enum { TILES = 4 * PIXELS };

// The extra vector keeps the 36 matrices from mapping to the same few cache sets.
static ptrdiff_t matrix_size(ptrdiff_t channels) { return TILES * round_up(channels, LANES) + LANES; }

size_t winograd_weights(const Stage *stage) {
    return (size_t)(POINTS * input_channels(stage) * round_up(stage->channels, LANES));
}

size_t winograd_scratch(const Stage *stage) {
    return (size_t)(POINTS * (matrix_size(input_channels(stage)) + matrix_size(stage->channels)));
}

INLINE void transform_taps(Vector a, Vector b, Vector c, Vector *to, ptrdiff_t step) {
    Vector outer = (a + c) * (-1.0f / 6), weighted = a * (1.0f / 24) + c * (1.0f / 6);
    to[0] = a * 0.25f;
    to[step] = outer - b * (1.0f / 6);
    to[2 * step] = outer + b * (1.0f / 6);
    to[3 * step] = weighted + b * (1.0f / 12);
    to[4 * step] = weighted - b * (1.0f / 12);
    to[5 * step] = c;
}

void pack_winograd(const Stage *stage, float *packed) {
    ptrdiff_t inputs = input_channels(stage), outputs = round_up(stage->channels, LANES);
    for (ptrdiff_t n = 0; n < outputs; n += LANES) {
        for (ptrdiff_t k = 0; k < inputs; k++) {
            Vector taps[9] = {{0}}, tall[SIDE * 3];
            for (ptrdiff_t lane = 0; lane < least(LANES, stage->channels - n); lane++) {
                for (int tap = 0; tap < 9; tap++) taps[tap][lane] = stage->weights[((n + lane) * 9 + tap) * inputs + k];
            }
            for (int x = 0; x < 3; x++) transform_taps(taps[x], taps[3 + x], taps[6 + x], tall + x, 3);
            Vector *to = (Vector *)(packed + packed_place(k, n, inputs, outputs));
            ptrdiff_t step = inputs * outputs / LANES;
            for (int y = 0; y < SIDE; y++) {
                transform_taps(tall[3 * y], tall[3 * y + 1], tall[3 * y + 2], to + y * SIDE * step, step);
            }
        }
    }
}

INLINE void transform_inputs(const Vector *d, Vector *to, ptrdiff_t step) {
    Vector even = d[4] - 4 * d[2], odd = d[3] - 4 * d[1], near = d[4] - d[2], far = d[3] - d[1];
    to[0] = 4 * (d[0] - d[2]) + near;
    to[step] = even + odd;
    to[2 * step] = even - odd;
    to[3 * step] = near + 2 * far;
    to[4 * step] = near - 2 * far;
    to[5 * step] = d[5] - d[3] - 4 * far;
}

INLINE void transform_outputs(const Vector *m, ptrdiff_t from, Vector *to, ptrdiff_t step) {
    Vector sum = m[from] + m[2 * from], difference = m[from] - m[2 * from];
    Vector far_sum = m[3 * from] + m[4 * from], far_difference = m[3 * from] - m[4 * from];
    to[0] = m[0] + sum + far_sum;
    to[step] = difference + 2 * far_difference;
    to[2 * step] = sum + 4 * far_sum;
    to[3 * step] = difference + 8 * far_difference + m[5 * from];
}

// Neighbouring tiles share two columns, so columns are transformed first, each only once.
static void read_tiles(const Step *step, ptrdiff_t x, ptrdiff_t tiles, Vector *matrices) {
    ptrdiff_t vectors = step->from[0].across / LANES, size = matrix_size(step->from[0].across) / LANES;
    Vector columns[SIDE][TILE * TILES + 2];
    for (ptrdiff_t c = 0; c < vectors; c++) {
        for (ptrdiff_t j = 0; j < TILE * tiles + 2; j++) {
            Vector column[SIDE];
            UNROLL for (int y = 0; y < SIDE; y++) column[y] =
                ((const Vector *)step->in[0][y])[(x + j - 1) * vectors + c];
            transform_inputs(column, &columns[0][0] + j, TILE * TILES + 2);
        }
        for (int y = 0; y < SIDE; y++) {
            for (ptrdiff_t t = 0; t < tiles; t++) {
                transform_inputs(columns[y] + TILE * t, matrices + y * SIDE * size + t * vectors + c, size);
            }
        }
    }
}

static void write_tiles(const Step *step, ptrdiff_t x, ptrdiff_t tiles, const Vector *matrices) {
    ptrdiff_t vectors = step->layout.across / LANES, size = matrix_size(step->layout.across) / LANES;
    for (ptrdiff_t t = 0; t < tiles; t++) {
        for (ptrdiff_t c = 0; c < vectors; c++) {
            Vector rows[TILE * SIDE], pixels[TILE];
            UNROLL for (int j = 0; j < SIDE; j++) {
                transform_outputs(matrices + j * size + t * vectors + c, SIDE * size, rows + j, SIDE);
            }
            UNROLL for (int y = 0; y < TILE; y++) {
                transform_outputs(rows + y * SIDE, 1, pixels, 1);
                UNROLL for (int j = 0; j < TILE; j++) {
                    ptrdiff_t at = (x + TILE * t + j) * vectors + c;
                    if (step->stage->adds) pixels[j] += ((const Vector *)step->in[1][y])[at];
                    ((Vector *)step->out[y])[at] = pixels[j];
                }
            }
        }
    }
}

void winograd(const Step *step) {
    const Stage *stage = step->stage;
    ptrdiff_t inputs = input_channels(stage), outputs = step->layout.across;
    float *before = step->scratch, *after = before + POINTS * matrix_size(inputs);
    for (ptrdiff_t x = 0; x < stage->width; x += TILE * TILES) {
        ptrdiff_t tiles = least(TILES, (stage->width - x + TILE - 1) / TILE);
        read_tiles(step, x, tiles, (Vector *)before);
        for (ptrdiff_t point = 0; point < POINTS; point++) {
            Inputs from = {NULL, before + point * matrix_size(inputs), step->from[0].across, (int)inputs};
            Outputs to = {after + point * matrix_size(outputs), NULL, NULL, outputs, 0};
            multiply(false, &from, 1, step->weights + point * inputs * outputs, to, tiles, outputs);
        }
        write_tiles(step, x, tiles, (const Vector *)after);
    }
}
