// Any convolution that takes a window of pixels to a block of them: plain, strided, transposed or polyphase.
//
// Its weights are (block rows, block columns, outputs, window rows, window columns, inputs).
#include <string.h>

#include "product.h"

// The number of blocks in a run. Their inputs stay in the L1 cache while all panels of the weights are applied.
enum { RUN = 8 * PIXELS };

static ptrdiff_t count_taps(const Stage *stage) {
    return (ptrdiff_t)stage->window[0] * stage->window[1] * input_channels(stage);
}

// Planar output takes one matrix product, which is then scattered to the planes. Otherwise each block row takes one.
static ptrdiff_t count_products(const Stage *stage) { return stage->planar ? 1 : stage->block[0]; }

static ptrdiff_t count_outputs(const Stage *stage) {
    if (stage->planar) return round_up(stage->block[0] * stage->block[1] * stage->channels, LANES);
    return stage->block[1] * round_up(stage->channels, LANES);
}

// Each product's weights are followed by its bias.
size_t convolution_weights(const Stage *stage) {
    return (size_t)(count_products(stage) * (count_taps(stage) + 1) * count_outputs(stage));
}

// Room for a pointer to each tap's input, and then for the results of one run.
size_t convolution_scratch(const Stage *stage) {
    return (size_t)(round_up(2 * count_taps(stage), LANES) + RUN * count_outputs(stage));
}

void pack_convolution(const Stage *stage, float *packed) {
    ptrdiff_t taps = count_taps(stage), outputs = count_outputs(stage), inputs = input_channels(stage);
    ptrdiff_t places = stage->window[0] * stage->window[1], columns = stage->block[1];
    for (ptrdiff_t pixel = 0; pixel < stage->block[0] * columns; pixel++) {
        ptrdiff_t y = pixel / columns, x = pixel % columns;
        float *product = packed + (stage->planar ? 0 : y * (taps + 1) * outputs);
        for (ptrdiff_t c = 0; c < stage->channels; c++) {
            ptrdiff_t n = stage->planar ? (y * stage->channels + c) * columns + x : x * (outputs / columns) + c;
            const float *from = stage->weights + (pixel * stage->channels + c) * taps;
            ptrdiff_t k = 0;
            for (int v = 0; v < stage->views; from += stage->view[v++].channels) {
                for (ptrdiff_t place = 0; place < places; place++) {
                    for (ptrdiff_t i = 0; i < stage->view[v].channels; i++) {
                        product[packed_place(k++, n, taps, outputs)] = from[place * inputs + i];
                    }
                }
            }
            if (stage->bias) product[taps * outputs + n] = stage->bias[c];
        }
    }
}

INLINE void deal_out(const ptrdiff_t columns, const float *from, ptrdiff_t pitch, ptrdiff_t blocks, float *to) {
    for (ptrdiff_t m = 0; m < blocks; m++) memcpy(to + m * columns, from + m * pitch, (size_t)columns * sizeof(float));
}

// Scatter the results of a run of blocks to the rows of each channel.
static void write_planes(const Step *step, const float *results, ptrdiff_t start, ptrdiff_t blocks) {
    const Stage *stage = step->stage;
    ptrdiff_t columns = stage->block[1], pitch = count_outputs(stage);
    for (ptrdiff_t y = 0; y < stage->block[0]; y++) {
        for (ptrdiff_t c = 0; c < stage->channels; c++, results += columns) {
            float *to = step->out[y] + c * step->layout.channel + start * columns;
            // With a constant width, the compiler moves each block in one instruction.
            if (columns == 4) {
                deal_out(4, results, pitch, blocks, to);
            } else if (columns == 8) {
                deal_out(8, results, pitch, blocks, to);
            } else if (columns == 1) {
                deal_out(1, results, pitch, blocks, to);
            } else {
                deal_out(columns, results, pitch, blocks, to);
            }
        }
    }
}

void convolve(const Step *step) {
    const Stage *stage = step->stage;
    ptrdiff_t count = count_taps(stage), outputs = count_outputs(stage), blocks = stage->width / stage->block[1];
    const float **taps = (const float **)step->scratch;
    float *results = step->scratch + round_up(2 * count, LANES);
    Inputs inputs[MOST_VIEWS];
    for (int v = 0; v < stage->views; v++) {
        Layout from = step->from[v];
        int channels = stage->view[v].channels;
        inputs[v] =
            (Inputs){taps, NULL, from.across * stage->stride[1], stage->window[0] * stage->window[1] * channels};
        for (int y = 0; y < stage->window[0]; y++) {
            for (int x = -stage->padding[1]; x < stage->window[1] - stage->padding[1]; x++) {
                for (int c = 0; c < channels; c++) *taps++ = step->in[v][y] + x * from.across + c * from.channel;
            }
        }
    }
    for (ptrdiff_t start = 0; start < blocks; start += RUN) {
        ptrdiff_t stop = least(start + RUN, blocks);
        for (ptrdiff_t y = 0; y < count_products(stage); y++) {
            const float *weights = step->weights + y * (count + 1) * outputs;
            Outputs to = {stage->planar ? results : step->out[y] + start * outputs, weights + count * outputs,
                          stage->adds ? step->in[stage->views][y] + start * outputs : NULL, outputs, start};
            multiply(true, inputs, stage->views, weights, to, stop, outputs);
        }
        if (stage->planar) write_planes(step, results, start, stop - start);
    }
}
