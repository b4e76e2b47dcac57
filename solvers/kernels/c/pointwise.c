// Arithmetic on each value. The loops are plain, and written so that the compiler can vectorise them.
#include <math.h>
#include <string.h>

#include "stages.h"

// The number of values in a run, few enough that their column sums stay in the L1 cache.
enum { ENERGY_RUN = 1024 };

INLINE float larger(float a, float b) { return a < b ? b : a; }
INLINE float smaller(float a, float b) { return a > b ? b : a; }

INLINE int32_t bits_of(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

INLINE float from_bits(int32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

// For x above zero. It is split into a power of two and a factor near 1, whose series in (m - 1) / (m + 1) is short.
INLINE float logarithm(float x) {
    int32_t exponent = ((bits_of(x) & INT32_MAX) - bits_of(0.70710678f)) >> 23;
    float m = from_bits((bits_of(x) & INT32_MAX) - exponent * (1 << 23)), s = (m - 1) / (m + 1), square = s * s;
    return (float)exponent * 0.69314718f + s * (2 + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7))));
}

// The argument is clamped to [-60, 60].
INLINE float exponential(float x) {
    // Adding this rounds to a whole number, which is left in the lowest bits.
    const float rounder = 12582912.0f;
    float power = smaller(larger(x, -60), 60), rounded = power * 1.44269504f + rounder;
    float r = power - (rounded - rounder) * 0.69314718f;
    float series = 1 + r * (1 + r * (1.0f / 2 + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120)))));
    return series * from_bits(((bits_of(rounded) + 127) & 255) << 23);
}

INLINE float sigmoid(float x) { return 1 / (1 + exponential(-x)); }

// `operators.py` has the reference for each.
INLINE float apply(const Operation operation, float a, float b) {
    switch (operation) {
        case ADD:
            return a + b;
        case SUBTRACT:
            return a - b;
        case MULTIPLY:
            return a * b;
        case DIVIDE:
            return a / b;
        case MAXIMUM:
            return larger(a, b);
        case MINIMUM:
            return smaller(a, b);
        case AT_LEAST:
            return a >= b ? 1.0f : 0.0f;
        case THRESHOLD:
            return larger(a - larger(b, 0), smaller(b, 0));
        case GATE:
            return a * sigmoid(b);
        case COMPRESS:
            return a / sqrtf(sqrtf(a * a + b));
        case EXPAND:
            return a * sqrtf(a * a * 0.5f + sqrtf(a * a * (a * a) * 0.25f + b));
        case ABSOLUTE:
            return fabsf(a);
        case ROOT:
            return sqrtf(a);
        case INVERSE_ROOT:
            return 1 / sqrtf(a);
        case LOGARITHM:
            return logarithm(a);
        case EXPONENTIAL:
            return exponential(a);
        case SILU:
            return a * sigmoid(a);
        case FINITE:
            return fabsf(a) < INFINITY ? a : a > 0 ? 1.0f : 0.0f;
    }
    return 0;
}

// Without `b`, the second operand is the constant.
INLINE void map_run(const Operation operation, const float *restrict a, const float *restrict b, float constant,
                    float *restrict out, ptrdiff_t count) {
    if (b) {
        for (ptrdiff_t i = 0; i < count; i++) out[i] = apply(operation, a[i], b[i]);
    } else {
        for (ptrdiff_t i = 0; i < count; i++) out[i] = apply(operation, a[i], constant);
    }
}

// A second input has the first one's layout, or else is one plane that is broadcast over the channels.
INLINE void map_row(const Operation operation, const Step *step) {
    const Stage *stage = step->stage;
    const float *a = step->in[0][0], *b = stage->views > 1 ? step->in[1][0] : NULL;
    ptrdiff_t pitch = step->layout.across;
    if (stage->planar) {
        ptrdiff_t first = stage->view[0].channels > 1 ? step->from[0].channel : 0;
        ptrdiff_t other = b && stage->view[1].channels > 1 ? step->from[1].channel : 0;
        for (ptrdiff_t c = 0; c < stage->channels; c++) {
            float *out = step->out[0] + c * step->layout.channel;
            map_run(operation, a + c * first, b ? b + c * other : NULL, stage->constant, out,
                    round_up(stage->width, LANES));
        }
    } else if (!b || step->from[1].across == pitch) {
        map_run(operation, a, b, stage->constant, step->out[0], stage->width * pitch);
    } else {
        float *restrict out = step->out[0];
        for (ptrdiff_t x = 0; x < stage->width; x++) {
            for (ptrdiff_t c = x * pitch; c < (x + 1) * pitch; c += LANES) {
                for (int i = 0; i < LANES; i++) out[c + i] = apply(operation, a[c + i], b[x]);
            }
        }
    }
}

// Each operation gets its own loops.
void map(const Step *step) {
#define CASE(operation)           \
    case operation:               \
        map_row(operation, step); \
        break
    switch ((Operation)step->stage->operation) {
        CASE(ADD);
        CASE(SUBTRACT);
        CASE(MULTIPLY);
        CASE(DIVIDE);
        CASE(MAXIMUM);
        CASE(MINIMUM);
        CASE(AT_LEAST);
        CASE(THRESHOLD);
        CASE(GATE);
        CASE(COMPRESS);
        CASE(EXPAND);
        CASE(ABSOLUTE);
        CASE(ROOT);
        CASE(INVERSE_ROOT);
        CASE(LOGARITHM);
        CASE(EXPONENTIAL);
        CASE(SILU);
        CASE(FINITE);
    }
}

INLINE void products_run(const int pairs, const float *const *in, const float *add, float *out, ptrdiff_t count) {
    for (ptrdiff_t x = 0; x < count; x += LANES) {
        Vector sum = add ? *(const Vector *)(add + x) : (Vector){0};
        UNROLL for (int p = 0; p < pairs; p++) sum +=
            *(const Vector *)(in[2 * p] + x) * *(const Vector *)(in[2 * p + 1] + x);
        *(Vector *)(out + x) = sum;
    }
}

// The sum of the products of the views, two by two. All are planar, and a single plane is broadcast over the channels.
void products(const Step *step) {
    const Stage *stage = step->stage;
    for (ptrdiff_t c = 0; c < stage->channels; c++) {
        const float *in[MOST_VIEWS] = {0};
        for (int v = 0; v < stage->views + stage->adds; v++) {
            in[v] = step->in[v][0] + (stage->view[v].channels > 1 ? c * step->from[v].channel : 0);
        }
        // Each count gets its own loop, so that the addresses stay in registers.
        UNROLL for (int pairs = 1; 2 * pairs < MOST_VIEWS; pairs++) {
            if (stage->views == 2 * pairs) {
                products_run(pairs, in, in[2 * pairs], step->out[0] + c * step->layout.channel, stage->width);
            }
        }
    }
}

// The logarithm of each channel's mean magnitude over 3x3 pixels, plus a constant.
void energy(const Step *step) {
    const ptrdiff_t pitch = step->layout.across, count = step->stage->width * pitch;
    const float *restrict above = step->in[0][0], *restrict middle = step->in[0][1], *restrict below = step->in[0][2];
    float *restrict columns = step->scratch, *restrict out = step->out[0];
    const float constant = step->stage->constant;
    for (ptrdiff_t start = 0; start < count; start += ENERGY_RUN) {
        ptrdiff_t length = least(ENERGY_RUN, count - start), first = start - pitch;
        for (ptrdiff_t i = 0; i < length + 2 * pitch; i++) {
            columns[i] = fabsf(above[first + i]) + fabsf(middle[first + i]) + fabsf(below[first + i]);
        }
        for (ptrdiff_t i = 0; i < length; i++) {
            out[start + i] =
                logarithm((columns[i] + columns[i + pitch] + columns[i + 2 * pitch]) * (1.0f / 9) + constant);
        }
    }
}

size_t energy_scratch(const Stage *stage) { return (size_t)(ENERGY_RUN + 2 * round_up(stage->channels, LANES)); }

enum { RUN = 256, ENTRIES = 1 << 16 };

// Only a colour's highest and lowest channels go through the table. See `with_hue` in `finishing.py`.
static void write_with_hue(float linear[3][RUN], int32_t places[3][RUN], const uint8_t *restrict table, float floor,
                           ptrdiff_t length, uint8_t *restrict out) {
    int32_t ends[2][RUN];
    float codes[2][RUN];
    for (ptrdiff_t x = 0; x < length; x++) {
        int32_t r = places[0][x], g = places[1][x], b = places[2][x], low = r < g ? r : g, high = r < g ? g : r;
        ends[0][x] = low < b ? low : b;
        ends[1][x] = high < b ? b : high;
    }
    for (ptrdiff_t x = 0; x < length; x++) codes[0][x] = table[ends[0][x]], codes[1][x] = table[ends[1][x]];
    for (ptrdiff_t x = 0; x < length; x++) {
        float r = sqrtf(linear[0][x] + floor), g = sqrtf(linear[1][x] + floor);
        float b = sqrtf(linear[2][x] + floor), lowest = smaller(smaller(r, g), b), start = codes[0][x] + 0.5f;
        float slope = (codes[1][x] - codes[0][x]) / (larger(larger(r, g), b) - lowest + 1e-7f);
        out[3 * x] = (uint8_t)(int32_t)(start + slope * (r - lowest));
        out[3 * x + 1] = (uint8_t)(int32_t)(start + slope * (g - lowest));
        out[3 * x + 2] = (uint8_t)(int32_t)(start + slope * (b - lowest));
    }
}

// Linear planes to 8-bit pixels. Each sample has 3 gains and a 3x3 matrix in `weights`, and its own table of codes.
// A `constant` above zero preserves hues, and is the `floor` of `write_with_hue`.
void develop(const Step *step) {
    const Stage *stage = step->stage;
    const float *gains = stage->weights + 12 * step->sample, *matrix = gains + 3;
    const uint8_t *restrict table = stage->table + (ptrdiff_t)step->sample * ENTRIES;
    uint8_t *restrict out = (uint8_t *)stage->data + step->sample * stage->strides[0] + step->y * stage->strides[2];
    const int channels = stage->channels;
    for (ptrdiff_t start = 0; start < stage->width; start += RUN) {
        ptrdiff_t length = least(RUN, stage->width - start);
        float balanced[3][RUN], linear[3][RUN];
        int32_t places[3][RUN];
        for (int c = 0; c < channels; c++) {
            const float *in = step->in[0][0] + c * step->from[0].channel + start;
            for (ptrdiff_t x = 0; x < length; x++) balanced[c][x] = smaller(in[x] * gains[c], 1);
        }
        for (int c = 0; c < channels; c++) {
            const float *m = matrix + 3 * c;
            for (ptrdiff_t x = 0; x < length; x++) {
                float mixed = channels == 1 ? balanced[0][x]
                                            : m[0] * balanced[0][x] + m[1] * balanced[1][x] + m[2] * balanced[2][x];
                // Written so that NaN becomes black.
                places[c][x] = (int32_t)(mixed > 0 ? smaller(mixed * ENTRIES, ENTRIES - 1) : 0);
                linear[c][x] = mixed > 0 ? mixed : 0;
            }
        }
        if (stage->constant > 0) {
            write_with_hue(linear, places, table, stage->constant, length, out);
            out += 3 * length;
            continue;
        }
        for (ptrdiff_t x = 0; x < length; x++) {
            *out++ = table[places[0][x]];
            if (channels == 3) {
                *out++ = table[places[1][x]];
                *out++ = table[places[2][x]];
            }
        }
    }
}
