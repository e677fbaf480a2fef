/* The handler that XLA calls. Its one attribute is a program. Every buffer has the same number of batch
   dimensions, which broadcast, and three more. Buffers of 32-bit words carry doubles that JAX may not have. */
#include "xla.h"
#include "programs.h"
#include <fenv.h>
#include <stdlib.h>
#include <string.h>

void starsylv_hold_traps(fenv_t *environment); /* XLA's threads flush tiny numbers to zero */
void starsylv_restore_traps(const fenv_t *environment);

enum { CORE_RANK = 3, WORKSPACE_BYTES = 1 << 26 };

static char *find_member(const xla_buffer *buffer, const xla_buffer *whole, int64_t member)
{
    int64_t bytes = buffer->type == XLA_C128 ? 16 : buffer->type == XLA_F64 || buffer->type == XLA_C64 ? 8 : 4;
    char *place = buffer->data;
    for (int64_t axis = buffer->rank - 1; axis >= 0; axis--) {
        if (axis < buffer->rank - CORE_RANK) {
            place += buffer->extents[axis] > 1 ? member % whole->extents[axis] * bytes : 0;
            member /= whole->extents[axis];
        }
        bytes *= buffer->extents[axis];
    }
    return place;
}

/* The options are the index of the buffer, and the numbers before the stack in each member. */
static void exchange(const xla_frame *frame, const workspace *w, const instruction *step, int64_t first)
{
    bool loads = step->operation == LOAD;
    const xla_buffer *buffer = (loads ? frame->arguments : frame->results).buffers[step->options[0]];
    int64_t count = reals(w, step->result), before = (int64_t)step->options[1] * w->parts;
    for (int member = 0; member < w->members; member++) {
        char *place = find_member(buffer, frame->results.buffers[0], first + member);
        double *own = member_of(w, step->result, member);
        float *singles = (float *)place + before;
        if (buffer->type != XLA_F32 && buffer->type != XLA_C64)
            memcpy(loads ? (void *)own : place + 8 * before, loads ? (void *)(place + 8 * before) : own, 8 * count);
        else if (loads)
            for (int64_t i = 0; i < count; i++)
                own[i] = singles[i];
        else
            for (int64_t i = 0; i < count; i++)
                singles[i] = (float)own[i];
    }
}

static bool run(const xla_frame *frame)
{
    const program *p = frame->attributes.values[0]->data;
    const xla_buffer *whole = frame->results.buffers[0];
    int64_t members = 1, bytes = 8 * (int64_t)p->parts * p->length, most = 2 + WORKSPACE_BYTES / bytes;
    for (int64_t axis = 0; axis < whole->rank - CORE_RANK; axis++)
        members *= whole->extents[axis];
    workspace w = {malloc(bytes * (members < most ? members : most) + 8), p->parts, 0};
    int skipped = w.memory ? 0 : -1;
    for (int64_t first = 0; first < members && skipped >= 0; first += most) {
        w.members = (int)(members - first < most ? members - first : most);
        for (int i = 0; i < p->count && skipped >= 0; i += 1 + skipped) {
            const instruction *step = &p->instructions[i];
            skipped = 0;
            if (step->operation == LOAD || step->operation == STORE)
                exchange(frame, &w, step, first);
            else
                skipped = starsylv_run_instruction(&w, step);
        }
    }
    free(w.memory);
    return skipped >= 0;
}

static void *handle(xla_frame *frame)
{
    if (frame->extension && frame->extension->type == XLA_METADATA) {
        frame->extension->metadata->version = (xla_version){sizeof(xla_version), NULL, 0, 1};
        frame->extension->metadata->traits = 0;
        return NULL;
    }
    if (frame->stage != XLA_EXECUTE)
        return NULL;
    fenv_t environment;
    starsylv_hold_traps(&environment);
    bool has_run = run(frame);
    starsylv_restore_traps(&environment);
    xla_complaint complaint = {sizeof complaint, NULL, "starsylv could not allocate its workspace", XLA_OUT_OF_MEMORY};
    return has_run ? NULL : frame->api->create_error(&complaint);
}

int64_t starsylv_xla_handler(void) { return (intptr_t)handle; }
