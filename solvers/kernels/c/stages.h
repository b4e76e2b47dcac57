// A program is a list of stages. Each makes the rows of one image from rows of earlier stages.
//
// Rows are made when a later stage asks for them, and their memory is reused as soon as no stage needs them. So a
// whole network runs in the cache, whatever the size of the frame. `rows.py` builds the programs.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The floats in a vector, and how many vectors of outputs a matrix product keeps in registers for each pixel.
#if defined(__AVX512F__)
enum { LANES = 16, PANEL = 4 };
#elif defined(__AVX2__) || defined(__aarch64__)
enum { LANES = 8, PANEL = 2 };
#else
enum { LANES = 4, PANEL = 2 };
#endif

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

// Pixels that can be read on each side of a row. They hold zeros, or copies of the edge.
enum { MARGIN = 16 };
// The floats in a line of the cache.
enum { LINE = 16 };
enum { MOST_VIEWS = 12, MOST_ROWS = 128 };

// `library.py` and `lazy.py` list these two in the same order.
typedef enum { SOURCE, SINK, DEVELOP, COPY, MAP, PRODUCTS, ENERGY, CONVOLVE, WINOGRAD } Kind;
typedef enum {
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    MAXIMUM,
    MINIMUM,
    AT_LEAST,
    THRESHOLD,
    GATE,
    COMPRESS,
    EXPAND,
    ABSOLUTE,
    ROOT,
    INVERSE_ROOT,
    LOGARITHM,
    EXPONENTIAL,
    SILU,
    FINITE
} Operation;

// A range of channels of a stage's image, offset by `down` rows and `right` columns.
typedef struct {
    int32_t stage, channel, channels, down, right;
} View;

typedef struct {
    int32_t kind, height, width, channels;
    int32_t planar;      // a row holds one channel after another; or else one pixel after another
    int32_t bordered;    // a later stage reads past the ends of its rows
    int32_t replicated;  // the border repeats the edge pixels; or else it is zero
    int32_t views;       // the inputs, whose channels follow each other
    int32_t adds;        // whether one more view follows those, which is added to the result
    View view[MOST_VIEWS];
    // Each `block` of outputs comes from a `window` of inputs. Windows are `stride` apart, from `-padding`.
    int32_t block[2], window[2], stride[2], padding[2];
    int32_t operation;  // of a MAP
    int32_t bytes;      // of each of a tensor's values: 4 for floats, 1 or 2 for unsigned codes
    float constant;     // for a MAP of one view, the second operand
    // The tensor of a SOURCE, a SINK or a DEVELOP, and its strides in values: sample, channel, row, column.
    int64_t strides[4];
    void *data;
    const float *weights, *bias;
    const int64_t *rows, *columns;  // for a SOURCE, optional indices of the tensor's rows and columns to read
    const uint8_t *table;           // of a DEVELOP
} Stage;

// Floats from one pixel of a row to the next, and from one channel to the next.
typedef struct {
    ptrdiff_t across, channel;
} Layout;

typedef struct {
    ptrdiff_t start, stop;
} Span;

// One step of a stage: the rows that it reads, from the first channel and column of each view, and those it writes.
typedef struct {
    const Stage *stage;
    const float *weights;  // packed
    float *scratch;
    int sample, y;
    const Span *straight;  // the columns of a SOURCE whose indices are consecutive
    Layout layout, from[MOST_VIEWS];
    const float *in[MOST_VIEWS][MOST_ROWS];
    float *out[MOST_ROWS];
} Step;

INLINE ptrdiff_t round_up(ptrdiff_t count, ptrdiff_t multiple) { return (count + multiple - 1) / multiple * multiple; }
INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t most(ptrdiff_t a, ptrdiff_t b) { return a > b ? a : b; }

INLINE int input_channels(const Stage *stage) {
    int count = 0;
    for (int v = 0; v < stage->views; v++) count += stage->view[v].channels;
    return count;
}

Span straight_columns(const Stage *stage);
void read_source(const Step *step);
void write_sink(const Step *step);
void develop(const Step *step);
void copy(const Step *step);
void map(const Step *step);
void products(const Step *step);
void energy(const Step *step);
size_t energy_scratch(const Stage *stage);

// For each kind of convolution: the floats of its packed weights and of its scratch space, its packing, and a step.
size_t convolution_weights(const Stage *stage);
size_t convolution_scratch(const Stage *stage);
void pack_convolution(const Stage *stage, float *packed);
void convolve(const Step *step);
size_t winograd_weights(const Stage *stage);
size_t winograd_scratch(const Stage *stage);
void pack_winograd(const Stage *stage, float *packed);
void winograd(const Step *step);
