/* Comes before every instrumented C and C++ file, so that these three count as accesses. */
#if defined(__SANITIZE_THREAD__)
#define KCSAN_PRELUDE_RENAMES
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define KCSAN_PRELUDE_RENAMES
#endif
#endif

#ifdef KCSAN_PRELUDE_RENAMES
#undef KCSAN_PRELUDE_RENAMES
#pragma redefine_extname memcpy __tsan_memcpy
#pragma redefine_extname memmove __tsan_memmove
#pragma redefine_extname memset __tsan_memset
#ifndef __clang__
/* In a function that opts out, GCC would leave no trace of a fence. */
#define __atomic_thread_fence(order) __builtin___tsan_atomic_thread_fence(order)
#endif
#endif
