/* The leading fields of the few structures that we read from XLA's foreign function interface, under names of our own.
   XLA only ever appends to them, so this needs neither its header nor JAX at build time. A test holds the offsets
   against the header that jaxlib installs. */
#include <stddef.h>
#include <stdint.h>

enum { XLA_METADATA = 1, XLA_EXECUTE = 3, XLA_OUT_OF_MEMORY = 8 };
enum { XLA_F32 = 11, XLA_F64 = 12, XLA_C64 = 15, XLA_C128 = 18 };

typedef struct {
    size_t size;
    void *extension;
    int major, minor;
} xla_version;

typedef struct {
    size_t size;
    xla_version version;
    uint32_t traits;
} xla_metadata;

typedef struct {
    size_t size;
    int type;
    void *next;
    xla_metadata *metadata;
} xla_extension;

typedef struct {
    size_t size;
    void *extension;
    const char *message;
    int code;
} xla_complaint;

typedef struct {
    size_t size;
    void *extension;
    xla_version version;
    const void *internal;
    void *(*create_error)(xla_complaint *);
} xla_api;

typedef struct {
    size_t size;
    void *extension;
    int type;
    void *data;
    int64_t rank, *extents;
} xla_buffer;

typedef struct {
    size_t size;
    void *extension;
    int64_t count;
    int *kinds;
    xla_buffer **buffers;
} xla_list;

typedef struct {
    int type;
    size_t count;
    const void *data;
} xla_array;

typedef struct {
    size_t size;
    void *extension;
    int64_t count;
    int *kinds;
    void *names;
    xla_array **values;
} xla_attributes;

typedef struct {
    size_t size;
    xla_extension *extension;
    const xla_api *api;
    void *context;
    int stage;
    xla_list arguments, results;
    xla_attributes attributes;
} xla_frame;
