#include <pthread.h>
#include <stdatomic.h>

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long u64;

struct record { u8 f0, f1; u16 f2; u32 f3, f4, f5; u64 f6, f7; struct { u16 h0, h1; } pair; u32 a[8]; };
struct counter { _Atomic u64 count; atomic_int is_locked; pthread_mutex_t mutex; u64 guarded; };

#define PARAMETERS struct record *d, u64 *p0, u64 *p1, u64 x0, u64 x1, u64 x2, u64 x3
typedef u64 function(PARAMETERS);

static inline void signal0(struct counter *c) { atomic_fetch_add_explicit(&c->count, 1, memory_order_release); }
static inline void wait0(struct counter *c, u64 n) { while (atomic_load_explicit(&c->count, memory_order_acquire) < n) {} }

__attribute__((noinline)) static void signal1(struct counter *c) { signal0(c); }
__attribute__((noinline)) static void wait1(struct counter *c, u64 n) { wait0(c, n); }

static inline void signal2(struct counter *c) {
    atomic_thread_fence(memory_order_release);
    atomic_fetch_add_explicit(&c->count, 1, memory_order_relaxed);
}
static inline void wait2(struct counter *c, u64 n) {
    while (atomic_load_explicit(&c->count, memory_order_relaxed) < n) {}
    atomic_thread_fence(memory_order_acquire);
}

static inline u64 add3(struct counter *c, u64 amount) {
    pthread_mutex_lock(&c->mutex);
    u64 count = c->guarded += amount;
    pthread_mutex_unlock(&c->mutex);
    return count;
}
static inline void signal3(struct counter *c) { add3(c, 1); }
static inline void wait3(struct counter *c, u64 n) { while (add3(c, 0) < n) sched_yield(); }

static inline u64 add4(struct counter *c, u64 amount) {
    while (atomic_exchange_explicit(&c->is_locked, 1, memory_order_acquire)) {}
    u64 count = c->guarded += amount;
    atomic_store_explicit(&c->is_locked, 0, memory_order_release);
    return count;
}
static inline void signal4(struct counter *c) { add4(c, 1); }
static inline void wait4(struct counter *c, u64 n) { while (add4(c, 0) < n) sched_yield(); }
