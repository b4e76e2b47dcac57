// Running a program: which rows to make next, in which memory, and on which thread.
#define _DEFAULT_SOURCE
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#include "stages.h"

enum { ALIGNMENT = 64, MOST_THREADS = 256 };

// A view of a later stage. A `stage` of 0 ends a list of them.
typedef struct {
    int stage, view;
} Reader;

// What is worked out for a stage before it runs.
typedef struct {
    float *weights;                          // packed
    Reader reader, next_reader[MOST_VIEWS];  // its first reader; and for each view, the next one of that view's stage
    Span straight;
} Prepared;

// What all threads share. Each takes a band of rows of one sample at a time.
typedef struct {
    const Stage *stages;
    Prepared *prepared;
    int count, samples, bands;
    atomic_int taken;
    atomic_bool failed;
} Program;

// Free rows of one shape, the last freed on top. Stages share them, so that a new row is likely to be in the cache.
typedef struct {
    float **rows;
    int count, capacity;
} Pool;

// One thread's part of one stage's image. Rows from `oldest` up to `next` are in memory. A sink's band ends at `stop`.
typedef struct {
    Layout layout;
    size_t floats;  // in a row's memory, with its margins
    float **rows, *zeros;
    Pool *pool, own_pool;
    int oldest, next, stop;
    int reads[MOST_VIEWS];  // the first row of each view that row `next` reads
} Image;

typedef struct {
    const Program *program;
    Image *images;
    Step step;
} Worker;

static float *allocate(size_t floats) {
    size_t bytes = (size_t)round_up((ptrdiff_t)(floats * sizeof(float)) + 1, ALIGNMENT);
    float *memory = aligned_alloc(ALIGNMENT, bytes);
    return memory ? memset(memory, 0, bytes) : NULL;
}

static bool is_sink(const Stage *stage) { return stage->kind == SINK || stage->kind == DEVELOP; }

// Whether all rows of all samples are the same, as a number's are. A row that is reused then holds the right values.
static bool has_one_row(const Stage *stage) {
    return stage->kind == SOURCE && !stage->strides[0] && !stage->strides[2];
}

// Make row `y` the stage's next. The view that is added has the stage's own size.
static void move_to(const Stage *stage, Image *image, int y) {
    int top = (stage->block[0] == 1 ? y : y / stage->block[0]) * stage->stride[0] - stage->padding[0];
    for (int v = 0; v < stage->views + stage->adds; v++)
        image->reads[v] = stage->view[v].down + (v == stage->views ? y : top);
    image->next = y;
}

static int count_rows(const Stage *stage, int v) { return v == stage->views ? stage->block[0] : stage->window[0]; }

// The first row of stage `s` that any later one has yet to read.
INLINE int first_needed(const Worker *worker, int s) {
    const Prepared *prepared = worker->program->prepared;
    ptrdiff_t needed = worker->program->stages[s].height - 1;
    for (Reader at = prepared[s].reader; at.stage; at = prepared[at.stage].next_reader[at.view]) {
        needed = least(needed, worker->images[at.stage].reads[at.view]);
    }
    return (int)most(0, needed);
}

static void release_rows(Image *image, int before) {
    for (; image->oldest < least(before, image->next); image->oldest++) {
        image->pool->rows[image->pool->count++] = image->rows[image->oldest];
    }
}

// A stage may write a little past its width, and its row may have been another's. So the margins are set afterwards.
static void set_margins(const Stage *stage, Layout layout, float *row) {
    if (!stage->bordered) return;
    size_t bytes = (size_t)layout.across * sizeof(float);
    for (ptrdiff_t c = 0; c < (stage->planar ? stage->channels : 1); c++, row += layout.channel) {
        float *end = row + stage->width * layout.across;
        memset(end, 0, MARGIN * bytes);
        memset(row - layout.across, 0, bytes);
        if (stage->replicated) {
            memcpy(row - layout.across, row, bytes);
            memcpy(end, end - layout.across, bytes);
        }
    }
}

static void compute(const Step *step) {
    static void (*const kinds[])(const Step *) = {read_source, write_sink, develop,  copy,    map,
                                                  products,    energy,     convolve, winograd};
    kinds[step->stage->kind](step);
}

// Compute the next block of rows of stage `s`, after the input rows that it needs. False if memory ran out.
static bool advance(Worker *worker, int s) {
    const Stage *stages = worker->program->stages, *stage = stages + s;
    Image *image = worker->images + s;
    for (int v = 0; v < stage->views + stage->adds; v++) {
        int from = stage->view[v].stage;
        ptrdiff_t stop = most(1, least(image->reads[v] + count_rows(stage, v), stages[from].height));
        while (worker->images[from].next < stop) {
            if (!advance(worker, from)) return false;
        }
    }
    Step *step = &worker->step;
    step->stage = stage, step->weights = worker->program->prepared[s].weights;
    step->straight = &worker->program->prepared[s].straight;
    step->y = image->next, step->layout = image->layout;
    for (int v = 0; v < stage->views + stage->adds; v++) {
        View view = stage->view[v];
        const Image *from = worker->images + view.stage;
        step->from[v] = from->layout;
        for (int i = 0, y = image->reads[v]; i < count_rows(stage, v); i++, y++) {
            ptrdiff_t inside = most(0, least(y, stages[view.stage].height - 1));
            const float *row = inside == y || stages[view.stage].replicated ? from->rows[inside] : from->zeros;
            step->in[v][i] = row + (MARGIN + view.right) * from->layout.across + view.channel * from->layout.channel;
        }
    }
    int rows = is_sink(stage) ? 0 : stage->block[0];
    Pool *pool = image->pool;
    bool is_filled = pool->count && has_one_row(stage);
    for (int i = 0; i < rows; i++) {
        float *row = pool->count ? pool->rows[--pool->count] : allocate(image->floats);
        if (!row) return false;
        image->rows[image->next++] = row;
        step->out[i] = row + MARGIN * image->layout.across;
    }
    move_to(stage, image, step->y + stage->block[0]);
    if (is_filled) return true;
    compute(step);
    for (int i = 0; i < rows; i++) set_margins(stage, image->layout, step->out[i]);
    for (int v = 0; v < stage->views + stage->adds; v++) {
        release_rows(worker->images + stage->view[v].stage, first_needed(worker, stage->view[v].stage));
    }
    return true;
}

static bool run_band(Worker *worker, int band) {
    const Program *program = worker->program;
    // Work backwards from the sinks to each stage's first row, so that a band computes only the overlap that it needs.
    for (int s = program->count - 1; s >= 0; s--) {
        const Stage *stage = program->stages + s;
        Image *image = worker->images + s;
        if (is_sink(stage)) {
            move_to(stage, image, (int)((int64_t)stage->height * band / program->bands));
            image->stop = (int)((int64_t)stage->height * (band + 1) / program->bands);
        } else {
            release_rows(image, INT_MAX);
            move_to(stage, image, image->oldest = first_needed(worker, s) / stage->block[0] * stage->block[0]);
        }
    }
    // Advance the sink that is furthest behind, or the rows that it still needs would accumulate in memory.
    for (;;) {
        int behind = -1;
        double progress = 2;
        for (int s = 0; s < program->count; s++) {
            if (worker->images[s].next >= worker->images[s].stop) continue;
            double own = (double)worker->images[s].next / program->stages[s].height;
            if (own < progress) behind = s, progress = own;
        }
        if (behind < 0) return true;
        if (!advance(worker, behind)) return false;
    }
}

static bool open_image(const Stage *stages, Image *images, int s) {
    const Stage *stage = stages + s;
    Image *image = images + s;
    // Planes are an odd number of cache lines apart, so that they do not evict each other.
    ptrdiff_t span = round_up(stage->width + 2 * MARGIN, 32) + 16, pitch = round_up(stage->channels, LANES);
    int rows = (int)round_up(stage->height, stage->block[0]);
    image->layout = stage->planar ? (Layout){1, span} : (Layout){pitch, 1};
    image->floats = (size_t)(span * (stage->planar ? stage->channels : pitch));
    image->pool = &image->own_pool;
    for (int other = 0; other < s && !has_one_row(stage); other++) {
        bool alike = stages[other].planar == stage->planar && stages[other].channels == stage->channels;
        if (alike && images[other].floats == image->floats && !has_one_row(stages + other))
            image->pool = images[other].pool;
    }
    image->pool->capacity += rows;
    return (image->rows = malloc((size_t)rows * sizeof(float *)));
}

static void close_images(const Program *program, Image *images) {
    for (int s = 0; s < program->count; s++) {
        for (int y = images[s].oldest; !is_sink(program->stages + s) && y < images[s].next; y++)
            free(images[s].rows[y]);
        for (Pool *pool = &images[s].own_pool; pool->count;) free(pool->rows[--pool->count]);
        free(images[s].rows), free(images[s].own_pool.rows);
    }
}

static size_t scratch_floats(const Stage *stage) {
    if (stage->kind == CONVOLVE) return convolution_scratch(stage);
    return stage->kind == WINOGRAD ? winograd_scratch(stage) : stage->kind == ENERGY ? energy_scratch(stage) : 0;
}

static bool take_bands(Program *program, Worker *worker) {
    size_t scratch = 0, widest = 0;
    bool ready = true;
    for (int s = 0; s < program->count; s++) {
        ready &= open_image(program->stages, worker->images, s);
        scratch = (size_t)most((ptrdiff_t)scratch, (ptrdiff_t)scratch_floats(program->stages + s));
        widest = (size_t)most((ptrdiff_t)widest, (ptrdiff_t)worker->images[s].floats);
    }
    float *zeros = allocate(widest);
    worker->step.scratch = allocate(scratch);
    ready &= zeros && worker->step.scratch;
    for (Image *image = worker->images; image < worker->images + program->count; image++) {
        image->zeros = zeros;
        if (image->own_pool.capacity) image->own_pool.rows = malloc((size_t)image->own_pool.capacity * sizeof(float *));
        ready &= image->pool->rows != NULL;
    }
    for (int item; ready && (item = program->taken++) < program->samples * program->bands;) {
        worker->step.sample = item / program->bands;
        ready = run_band(worker, item % program->bands);
    }
    close_images(program, worker->images);
    free(zeros), free(worker->step.scratch);
    return ready;
}

static void *work(void *shared) {
#if defined(__SSE__)
    // Denormals are many times slower on x86, so flush them to zero on this thread until the work is done.
    unsigned int mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    Program *program = shared;
    Worker worker = {.program = program, .images = calloc((size_t)program->count, sizeof(Image))};
    if (!worker.images || !take_bands(program, &worker)) program->failed = true;
    free(worker.images);
#if defined(__SSE__)
    _mm_setcsr(mode);
#endif
    return NULL;
}

static bool pack(const Stage *stage, float **packed) {
    if (stage->kind != CONVOLVE && stage->kind != WINOGRAD) return true;
    *packed = allocate((stage->kind == CONVOLVE ? convolution_weights : winograd_weights)(stage));
    if (*packed) (stage->kind == CONVOLVE ? pack_convolution : pack_winograd)(stage, *packed);
    return *packed;
}

// Page faults on a new tensor take longer than a solve, so request huge pages where they fit.
static void ask_for_large_pages(const Stage *sink, int samples) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 1 << 21, data = (uintptr_t)sink->data;
    uintptr_t start = (data + page - 1) / page * page;
    uintptr_t stop = (data + (uintptr_t)(samples * sink->strides[0] * sink->bytes)) / page * page;
    if (stop > start) madvise((void *)start, stop - start, MADV_HUGEPAGE);
#else
    (void)sink, (void)samples;
#endif
}

// Run `count` stages on each sample, cut into `bands` of rows, on that many threads. Returns 1 if out of memory, or 0.
__attribute__((visibility("default"))) int camsim_run(const Stage *stages, int count, int samples, int bands,
                                                      int threads) {
    Program program = {stages, calloc((size_t)count, sizeof(Prepared)), count, samples, bands, 0, false};
    if (!program.prepared) return 1;
    for (int s = 0; s < count; s++) {
        if (!pack(stages + s, &program.prepared[s].weights)) program.failed = true;
        program.prepared[s].straight = straight_columns(stages + s);
        for (int v = 0; v < stages[s].views + stages[s].adds; v++) {
            Reader *first = &program.prepared[stages[s].view[v].stage].reader;
            program.prepared[s].next_reader[v] = *first, *first = (Reader){s, v};
        }
        if (is_sink(stages + s)) ask_for_large_pages(stages + s, samples);
    }
    if (!program.failed) {
        // Threads last for one call, so forking is safe. If some fail to start, the others take over their bands.
        pthread_t others[MOST_THREADS];
        int started = 0;
        while (started + 1 < least(threads, MOST_THREADS) && !pthread_create(others + started, NULL, work, &program)) {
            started++;
        }
        work(&program);
        while (started) pthread_join(others[--started], NULL);
    }
    for (int s = 0; s < count; s++) free(program.prepared[s].weights);
    free(program.prepared);
    return program.failed;
}

// Lets the loader notice a library that was built from other sources.
__attribute__((visibility("default"))) int camsim_stage_bytes(void) { return sizeof(Stage); }
