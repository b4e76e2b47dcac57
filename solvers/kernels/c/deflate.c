// Filter and compress the rows of a PNG. The format is that of RFC 1951, and `deflate.py` has the reference.
//
// A filtered photograph is small noise, in which searching for repeated strings takes most of a library's time and
// finds little. So this writes Huffman codes alone, but for runs of zeros.
#include <stdlib.h>
#include <string.h>

#include "stages.h"

// The symbols are the 256 bytes, the end of the block, and the lengths of runs.
enum { END = 256, SYMBOLS = 286 };
// Four codes of this many bits fit in a word, beside the bits left over from the last.
enum { LONGEST_CODE = 14 };
// Bytes are taken in chunks, and a run is made of whole chunks. One chunk in `SAMPLING` is counted.
enum { CHUNK = 16, LONGEST_RUN = 256, SAMPLING = 7 };
enum { PAETH = 4 };

typedef struct {
    uint32_t bits, length;
} Code;

typedef struct {
    uint8_t *at;
    uint64_t bits;
    uint32_t length;
} Output;

INLINE void put(Output *out, Code code) { out->bits |= (uint64_t)code.bits << out->length, out->length += code.length; }

INLINE void flush(Output *out) {
    memcpy(out->at, &out->bits, sizeof out->bits);
    out->at += out->length / 8, out->bits >>= out->length & ~7u, out->length %= 8;
}

// Paeth's filter subtracts whichever neighbour is nearest to left + up - corner.
static void filter_row(const uint8_t *restrict row, const uint8_t *restrict above, ptrdiff_t bytes, ptrdiff_t pixel,
                       uint8_t *restrict out) {
    *out++ = PAETH;
    for (ptrdiff_t x = 0; x < pixel; x++) out[x] = (uint8_t)(row[x] - above[x]);
    for (ptrdiff_t x = pixel; x < bytes; x++) {
        uint8_t left = row[x - pixel], up = above[x], corner = above[x - pixel];
        int16_t to_left = (int16_t)abs(up - corner), to_up = (int16_t)abs(left - corner);
        int16_t to_corner = (int16_t)abs((int16_t)(left + up - 2 * corner));
        uint8_t other = to_up <= to_corner ? up : corner;
        out[x] = (uint8_t)(row[x] - ((to_left <= to_up) & (to_left <= to_corner) ? left : other));
    }
}

// The length of the run that repeats a zero just before `at`, or 0.
INLINE int run_at(const uint8_t *at, const uint8_t *end) {
    static const uint8_t zeros[CHUNK];
    int run = 0;
    while (run < LONGEST_RUN && end - at >= run + CHUNK && !memcmp(at + run, zeros, CHUNK) && !at[-1]) run += CHUNK;
    return run;
}

// A run's length is a symbol, and then this many bits.
INLINE uint32_t extra_bits(int run) { return 29 - (uint32_t)__builtin_clz((uint32_t)run - 3); }
INLINE uint32_t run_symbol(int run) { return END + 1 + 4 * extra_bits(run) + (((uint32_t)run - 3) >> extra_bits(run)); }

static int by_value(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

// Huffman's code lengths, where no symbol counts for less than `floor`. Returns whether none is too long.
static bool choose_lengths(const uint64_t *counts, uint64_t floor, Code *codes) {
    uint64_t sorted[SYMBOLS], weight[2 * SYMBOLS];
    int parent[2 * SYMBOLS], leaf = 0, branch = SYMBOLS;
    for (uint64_t s = 0; s < SYMBOLS; s++) sorted[s] = (counts[s] + floor) * SYMBOLS + s;
    qsort(sorted, SYMBOLS, sizeof *sorted, by_value);
    for (int s = 0; s < SYMBOLS; s++) weight[s] = sorted[s] / SYMBOLS;
    // Branches are made in order of weight, so the lightest node is the next leaf or the next branch.
    for (int made = SYMBOLS; made < 2 * SYMBOLS - 1; made++) {
        weight[made] = 0;
        for (int child = 0; child < 2; child++) {
            int node = leaf < SYMBOLS && (branch == made || weight[leaf] <= weight[branch]) ? leaf++ : branch++;
            weight[made] += weight[node], parent[node] = made;
        }
    }
    uint32_t depth[2 * SYMBOLS] = {0};
    for (int node = 2 * SYMBOLS - 3; node >= 0; node--) depth[node] = depth[parent[node]] + 1;
    for (int s = 0; s < SYMBOLS; s++) codes[sorted[s] % SYMBOLS].length = depth[s];
    return depth[0] <= LONGEST_CODE;
}

// Codes are sent from their highest bit, and all else from its lowest.
static Code reversed(uint32_t bits, uint32_t length) {
    Code code = {0, length};
    for (; length--; bits >>= 1) code.bits = code.bits << 1 | (bits & 1);
    return code;
}

static void choose_codes(const uint8_t *data, const uint8_t *end, Code *codes) {
    uint64_t counts[SYMBOLS] = {0};
    ptrdiff_t skipped = 0;
    for (const uint8_t *at = data; end - at >= CHUNK;) {
        int run = run_at(at, end);
        if (run) {
            counts[run_symbol(run)]++;
        } else if (skipped++ % SAMPLING == 0) {
            for (int i = 0; i < CHUNK; i++) counts[at[i]] += SAMPLING;
        }
        at += run ? run : CHUNK;
    }
    // Every symbol gets a code, since the sample may have missed it.
    for (uint64_t floor = 1 + ((uint64_t)skipped * CHUNK >> 16); !choose_lengths(counts, floor, codes);) floor *= 2;
    // The lengths alone define the codes, which count up in order of length and then of symbol.
    for (uint32_t length = 1, next = 0; length <= LONGEST_CODE; length++, next *= 2)
        for (int s = 0; s < SYMBOLS; s++)
            if (codes[s].length == length) codes[s] = reversed(next++, length);
}

INLINE void put_header(Output *out, const Code *codes) {
    put(out, (Code){2 << 1, 3});  // not the last block, and with codes of its own
    put(out, (Code){SYMBOLS - 257, 5}), put(out, (Code){0, 5}), put(out, (Code){15, 4});
    // Each code's length is sent in four bits. The first three of these 19 symbols stand for repeats, and are not used.
    for (int s = 0; s < 19; s++) flush(out), put(out, (Code){s < 3 ? 0 : 4, 3});
    for (int s = 0; s < SYMBOLS; s++) flush(out), put(out, reversed(codes[s].length, 4));
    put(out, reversed(1, 4)), flush(out);  // the only distance, which is 1, takes one bit
}

// Filter `rows` rows of `bytes` into `filtered`, which has one more byte a row, and compress that as one block.
// `block` needs twice that room, and 256 bytes. Returns the block's size.
__attribute__((visibility("default"))) int camsim_deflate(const uint8_t *data, const uint8_t *above, int rows,
                                                          int bytes, int pixel, uint8_t *filtered, uint8_t *block) {
    uint8_t *end = filtered;
    for (; rows--; above = data, data += bytes, end += bytes + 1) filter_row(data, above, bytes, pixel, end);
    Code codes[SYMBOLS];
    choose_codes(filtered, end, codes);
    Output out = {block, 0, 0};
    put_header(&out, codes);
    // The first byte names the filter, so no run starts there.
    const uint8_t *at = filtered;
    while (end - at >= CHUNK) {
        int run = run_at(at, end);
        if (run) {
            put(&out, codes[run_symbol(run)]);
            put(&out, (Code){((uint32_t)run - 3) % (1u << extra_bits(run)), extra_bits(run) + 1});  // and the distance
            flush(&out), at += run;
            continue;
        }
        UNROLL for (int word = 0; word < CHUNK / 4; word++, at += 4) {
            UNROLL for (int i = 0; i < 4; i++) put(&out, codes[at[i]]);
            flush(&out);
        }
    }
    for (; at < end; at++) put(&out, codes[*at]), flush(&out);
    // An empty stored block follows, which ends on a whole byte, so blocks can be joined.
    put(&out, codes[END]), put(&out, (Code){0, 3}), put(&out, (Code){0, -out.length % 8});
    put(&out, (Code){0xffff0000, 32}), flush(&out);
    return (int)(out.at - block);
}
