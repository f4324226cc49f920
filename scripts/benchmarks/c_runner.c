/* Runs an exported model on the jobs in jobs.bin, and writes results.bin; see c_runner.py. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "model.h"

#ifdef MODEL_NO_FLOAT
typedef int32_t number;
#define model_step model_step_integer
#else
typedef float number;
#endif

enum { SEQUENCE, IMAGE, SOUND };

static model_state state;
static FILE *jobs, *results;

#ifdef ON_BOARD
/* With -icount shift=0, an instruction takes 1 ns, and the board's timer counts down every 40 ns. */
static volatile uint32_t *const timer = (volatile uint32_t *)0x40000000;
static void start_clock(void) {
    timer[1] = timer[2] = UINT32_MAX;
    timer[0] = 1;
}
static double read_clock(void) { return 40.0 * (UINT32_MAX - timer[1]); }
#else
static clock_t start;
static void start_clock(void) { start = clock(); }
static double read_clock(void) { return (double)(clock() - start) / CLOCKS_PER_SEC; }
#endif

static void *allocate(size_t bytes) {
    void *memory = malloc(bytes ? bytes : 1);
    if (!memory) abort();
    return memory;
}

static void *read_values(size_t bytes) {
    void *values = allocate(bytes);
    if (fread(values, 1, bytes, jobs) != bytes) abort();
    return values;
}

/* A result is its cost, its label and the number of its values, followed by those. */
static void write_result(double cost, int label, const number *values, int count) {
    const double head[3] = {cost, (double)label, (double)count};
    fwrite(head, sizeof head, 1, results);
    if (count) fwrite(values, sizeof *values, count, results);
}

static void run_sequence(int steps) {
    number *inputs = (number *)read_values(sizeof(number) * steps * MODEL_INPUTS);
    number *outputs = (number *)allocate(sizeof(number) * steps * MODEL_OUTPUTS);
    int label = -1;
    model_reset(&state);
    start_clock();
    for (int step = 0; step < steps; step++) {
        model_step(&state, inputs + step * MODEL_INPUTS, outputs + step * MODEL_OUTPUTS);
    }
    const double cost = read_clock();
#ifdef HAS_LABEL
    label = model_label(&state);
#endif
    write_result(cost, label, outputs, steps * MODEL_OUTPUTS);
    free(inputs);
    free(outputs);
}

#ifdef MODEL_STEPS
static void run_image(void) {
    uint8_t *image = (uint8_t *)read_values(MODEL_INPUTS);
    start_clock();
    const int label = model_predict(&state, image);
    const double cost = read_clock();
    number scores[MODEL_OUTPUTS];
    for (int i = 0; i < MODEL_OUTPUTS; i++) scores[i] = (number)state.scores[i];
    write_result(cost, label, scores, MODEL_OUTPUTS);
    free(image);
}
#endif

#ifdef HAS_SOUND
static void run_sound(int count, int rate) {
    enum { MAX_STEPS = 500 };
    static float levels[MAX_STEPS * MODEL_INPUTS], output[MODEL_OUTPUTS];
    int16_t *samples = (int16_t *)read_values(sizeof(int16_t) * count);
    start_clock();
    const int steps = model_encode_sound(&state, samples, count, rate, levels, MAX_STEPS);
    const double cost = read_clock();
    model_reset(&state);
    for (int step = 0; step < steps; step++) {
        model_step(&state, levels + step * MODEL_INPUTS, output);
    }
    write_result(cost, model_label(&state), levels, steps < 0 ? 0 : steps * MODEL_INPUTS);
    free(samples);
}
#endif

int main(void) {
    int32_t job[3]; /* its kind, its length, and a sample rate */
    jobs = fopen("jobs.bin", "rb");
    results = fopen("results.bin", "wb");
    if (!jobs || !results) return 1;
    while (fread(job, sizeof job, 1, jobs) == 1) {
        if (job[0] == SEQUENCE) run_sequence(job[1]);
#ifdef MODEL_STEPS
        if (job[0] == IMAGE) run_image();
#endif
#ifdef HAS_SOUND
        if (job[0] == SOUND) run_sound(job[1], job[2]);
#endif
    }
    return fclose(results);
}
