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
        ptrdiff_t i = 0;  // `memcpy` is slower on lines this short
        for (; i + LANES <= count; i += LANES) *(Vector *)(to + i) = *(const Vector *)(from + i);
        for (; i < count; i++) to[i] = from[i];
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

static ptrdiff_t row_of_tensor(const Step *step, int y) {
    const Stage *stage = step->stage;
    return step->sample * stage->strides[0] + (stage->rows ? stage->rows[y] : y) * stage->strides[2];
}

// Padding changes the columns at a row's ends. Those around its middle are still consecutive, and are copied together.
Span straight_columns(const Stage *stage) {
    const int64_t *columns = stage->columns;
    if (!columns) return (Span){0, stage->width};
    Span span = {stage->width / 2, stage->width / 2 + 1};
    while (span.start > 0 && columns[span.start - 1] + 1 == columns[span.start]) span.start--;
    while (span.stop < stage->width && columns[span.stop - 1] + 1 == columns[span.stop]) span.stop++;
    return span;
}

// Programs read many tensors a row at a time, which a processor does not see coming. So ask for the next row early.
INLINE void prefetch_next_row(const Step *step) {
    const Stage *stage = step->stage;
    if (!stage->planar || stage->strides[3] != 1 || step->y + 1 >= stage->height) return;
    const char *row = (const char *)stage->data + row_of_tensor(step, step->y + 1) * stage->bytes;
    for (ptrdiff_t c = 0; c < stage->channels; c++, row += stage->strides[1] * stage->bytes) {
        for (ptrdiff_t at = 0; at < stage->width * stage->bytes; at += 4 * LINE) __builtin_prefetch(row + at, 0, 2);
    }
}

INLINE float value_at(const int bytes, const void *data, ptrdiff_t at) {
    return bytes == 1   ? ((const uint8_t *)data)[at]
           : bytes == 2 ? ((const uint16_t *)data)[at]
                        : ((const float *)data)[at];
}

INLINE void read_plane(const int bytes, const Step *step, ptrdiff_t row, float *restrict out) {
    const Stage *stage = step->stage;
    const int64_t *columns = stage->columns;
    const ptrdiff_t across = stage->strides[3];
    const Span span = *step->straight;
    const ptrdiff_t first = row + (columns ? columns[span.start] * across : 0);
    if (bytes == 4) {
        move_line((const float *)stage->data + first, across, out + span.start, 1, span.stop - span.start);
    } else {  // integer codes are contiguous
        for (ptrdiff_t x = span.start; x < span.stop; x++)
            out[x] = value_at(bytes, stage->data, first + x - span.start);
    }
    for (ptrdiff_t x = 0; x < span.start; x++) out[x] = value_at(bytes, stage->data, row + columns[x] * across);
    for (ptrdiff_t x = span.stop; x < stage->width; x++)
        out[x] = value_at(bytes, stage->data, row + columns[x] * across);
}

void read_source(const Step *step) {
    const Stage *stage = step->stage;
    ptrdiff_t row = row_of_tensor(step, step->y);
    if (!stage->planar) {
        Layout layout = {stage->strides[3], stage->strides[1]};
        move_row((const float *)stage->data + row, layout, step->out[0], step->layout, stage->width, stage->channels);
        return;
    }
    for (ptrdiff_t c = 0; c < stage->channels; c++, row += stage->strides[1]) {
        float *out = step->out[0] + c * step->layout.channel;
        if (stage->bytes == 1) {
            read_plane(1, step, row, out);
        } else if (stage->bytes == 2) {
            read_plane(2, step, row, out);
        } else {
            read_plane(4, step, row, out);
        }
    }
    prefetch_next_row(step);
}

void write_sink(const Step *step) {
    const Stage *stage = step->stage;
    float *out = (float *)stage->data + row_of_tensor(step, step->y);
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
