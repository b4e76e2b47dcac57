// Moving values: from tensors, to tensors, and between layouts.
#include <string.h>

#include "stages.h"

INLINE void move(const float *restrict from, const ptrdiff_t from_step, float *restrict to, const ptrdiff_t to_step,
                 ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) to[i * to_step] = from[i * from_step];
}

// The usual steps get their own loops, which the compiler can vectorise.
static void move_line(const float *from, ptrdiff_t from_step, float *to, ptrdiff_t to_step, ptrdiff_t count) {
    if (to_step == 1 && from_step == 1) {
        memcpy(to, from, (size_t)count * sizeof(float));
    } else if (to_step == 1 && from_step == 0) {
        move(from, 0, to, 1, count);
    } else if (to_step == 1 && from_step == 2) {
        move(from, 2, to, 1, count);
    } else {
        move(from, from_step, to, to_step, count);
    }
}

static void move_row(const float *from, Layout source, float *to, Layout target, ptrdiff_t width, ptrdiff_t channels) {
    if (source.channel != 1 || target.channel != 1) {
        for (ptrdiff_t c = 0; c < channels; c++) {
            move_line(from + c * source.channel, source.across, to + c * target.channel, target.across, width);
        }
    } else if (source.across == channels && target.across == channels) {
        move_line(from, 1, to, 1, width * channels);
    } else {
        for (ptrdiff_t x = 0; x < width; x++)
            move_line(from + x * source.across, 1, to + x * target.across, 1, channels);
    }
}

static ptrdiff_t row_of_tensor(const Step *step) {
    const Stage *stage = step->stage;
    return step->sample * stage->strides[0] + (stage->rows ? stage->rows[step->y] : step->y) * stage->strides[2];
}

void read_source(const Step *step) {
    const Stage *stage = step->stage;
    ptrdiff_t row = row_of_tensor(step), across = stage->strides[3], width = stage->width;
    if (stage->bytes == 4 && !stage->columns) {
        Layout layout = {across, stage->strides[1]};
        move_row((const float *)stage->data + row, layout, step->out[0], step->layout, width, stage->channels);
        return;
    }
    // The remaining cases are planar. Integer codes are contiguous, and have no column indices.
    for (ptrdiff_t c = 0; c < stage->channels; c++, row += stage->strides[1]) {
        float *restrict out = step->out[0] + c * step->layout.channel;
        if (stage->bytes == 1) {
            for (ptrdiff_t x = 0; x < width; x++) out[x] = ((const uint8_t *)stage->data)[row + x];
        } else if (stage->bytes == 2) {
            for (ptrdiff_t x = 0; x < width; x++) out[x] = ((const uint16_t *)stage->data)[row + x];
        } else {
            for (ptrdiff_t x = 0; x < width; x++)
                out[x] = ((const float *)stage->data)[row + stage->columns[x] * across];
        }
    }
}

void write_sink(const Step *step) {
    const Stage *stage = step->stage;
    float *out = (float *)stage->data + row_of_tensor(step);
    Layout layout = {stage->strides[3], stage->strides[1]};
    for (int v = 0; v < stage->views; out += stage->view[v++].channels * layout.channel) {
        move_row(step->in[v][0], step->from[v], out, layout, stage->width, stage->view[v].channels);
    }
}

// Each 2x2 of a channel becomes four channels.
static void fold(const float *const *in, Layout from, float *out, const Step *step, ptrdiff_t channels) {
    for (ptrdiff_t c = 0; c < 4 * channels; c++) {
        const float *line = in[c / 2 % 2] + c / 4 * from.channel + c % 2 * from.across;
        move_line(line, 2 * from.across, out + c * step->layout.channel, step->layout.across, step->stage->width);
    }
}

// Each four channels become a 2x2 of one plane. Pixels hold their channels side by side, so pairs move together.
static void unfold(const Step *step) {
    for (ptrdiff_t c = 0; c < step->stage->channels; c++) {
        for (int y = 0; y < 2; y++) {
            const float *in = step->in[0][0] + 4 * c + 2 * y;
            float *out = step->out[y] + c * step->layout.channel;
            ptrdiff_t across = step->from[0].across, pairs = step->stage->width / 2;
            for (ptrdiff_t x = 0; x < pairs; x++) memcpy(out + 2 * x, in + x * across, 2 * sizeof(float));
        }
    }
}

// Concatenate the views. A stride of 2 also folds them, and a block of 2 unfolds them.
void copy(const Step *step) {
    const Stage *stage = step->stage;
    if (stage->block[0] == 2) {
        unfold(step);
        return;
    }
    float *out = step->out[0];
    for (int v = 0; v < stage->views; v++) {
        ptrdiff_t channels = stage->view[v].channels;
        if (stage->stride[0] == 2) {
            fold(step->in[v], step->from[v], out, step, channels);
        } else {
            move_row(step->in[v][0], step->from[v], out, step->layout, stage->width, channels);
        }
        out += channels * stage->stride[0] * stage->stride[1] * step->layout.channel;
    }
}
