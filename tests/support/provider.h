/* The sk-provider interface, for the C programs among the tests and benchmarks. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

struct buffer { uint8_t *data; size_t len; };
struct enrolled { uint8_t flags; struct buffer public_key, handle, signature, certificate, authdata; };
struct signed_data { uint8_t flags; uint32_t counter; struct buffer r, s; };
struct resident {
    uint32_t alg;
    size_t slot;
    char *application;
    struct enrolled key;
    uint8_t flags;
    struct buffer user_id;
};

typedef uint32_t version_fn(void);
typedef int enroll_fn(uint32_t, const uint8_t *, size_t, const char *, uint8_t, const char *, void *,
                      struct enrolled **);
typedef int list_fn(const char *, void *, struct resident ***, size_t *);
typedef int sign_fn(uint32_t, const uint8_t *, size_t, const char *, const uint8_t *, size_t, uint8_t,
                    const char *, void *, struct signed_data **);

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

static void free_signature(struct signed_data *answer) {
    free(answer->r.data);
    free(answer->s.data);
    free(answer);
}

/* Frees just what libpq frees. */
static void free_keys(struct resident **keys, size_t count) {
    for (size_t i = 0; i < count; i++) {
        free(keys[i]->application);
        free(keys[i]->key.public_key.data);
        free(keys[i]->key.handle.data);
        free(keys[i]->user_id.data);
        free(keys[i]);
    }
    free(keys);
}
