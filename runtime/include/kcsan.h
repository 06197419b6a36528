/* SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * Annotations and assertions for the `cargo kcsan` data race detector, for C and C++.
 *
 * `cargo kcsan` puts this file on the include path and defines __KCSAN__. For other builds, keep a
 * copy with your sources. There it adds no code, and READ_ONCE and WRITE_ONCE are volatile accesses.
 */
#ifndef KCSAN_H
#define KCSAN_H

#ifdef __KCSAN__

#ifdef __cplusplus
extern "C" {
#endif
void __kcsan_disable_current(void);
void __kcsan_enable_current(void);
void __kcsan_nestable_atomic_begin(void);
void __kcsan_nestable_atomic_end(void);
void __kcsan_flat_atomic_begin(void);
void __kcsan_flat_atomic_end(void);
void __kcsan_atomic_next(int);
void __kcsan_assert_exclusive_writer(const volatile void *, __SIZE_TYPE__);
void __kcsan_assert_exclusive_access(const volatile void *, __SIZE_TYPE__);
void __kcsan_assert_exclusive_bits(const volatile void *, __SIZE_TYPE__, __UINT64_TYPE__);
__SIZE_TYPE__ __kcsan_begin_scoped(const volatile void *, __SIZE_TYPE__, int);
void __kcsan_end_scoped(__SIZE_TYPE__);
#ifdef __cplusplus
}
#endif

/* Unchecked, so that reading a token does not use up kcsan_atomic_next(). */
#define __KCSAN_CLEANUP static __inline__ __attribute__((__no_sanitize_thread__, __unused__)) void
__KCSAN_CLEANUP __kcsan_leave_assertion(__SIZE_TYPE__ *token) { __kcsan_end_scoped(*token); }
__KCSAN_CLEANUP __kcsan_leave_data_race(int *unused) { (void)unused; __kcsan_enable_current(); }

#define __KCSAN_PASTE(a, b) a##b
#define __KCSAN_UNIQUE(number) __KCSAN_PASTE(__kcsan_local_, number)
#define __KCSAN_UNTIL_SCOPE_ENDS(type, leave) \
    type __KCSAN_UNIQUE(__COUNTER__) __attribute__((__cleanup__(leave), __unused__))
#define __KCSAN_SCOPED(var, no_reads) \
    __KCSAN_UNTIL_SCOPE_ENDS(__SIZE_TYPE__, __kcsan_leave_assertion) = \
        __kcsan_begin_scoped(&(var), sizeof(var), no_reads)
#define __KCSAN_CALL(call) __kcsan_##call

/* Evaluates an expression whose races are intended. */
#define data_race(expr) \
    __extension__({ \
        __KCSAN_UNTIL_SCOPE_ENDS(int, __kcsan_leave_data_race) = (__kcsan_disable_current(), 0); \
        (expr); \
    })

/* Qualifies an integer or pointer on which all races are intended. C++ has no atomic qualifier, so
 * there it takes effect only with KCSAN_VOLATILE_IS_MARKED. */
#ifdef __cplusplus
#define __data_racy volatile
#else
#define __data_racy _Atomic
#endif

/* Leaves a function's own accesses unchecked. */
#define __no_kcsan __attribute__((__no_sanitize_thread__, __noinline__))

/* Marked accesses of 1, 2, 4 or 8 bytes that order nothing. */
#ifdef __cplusplus
extern "C++" {
template <class T> T __kcsan_unqualified(const volatile T &);
}
#define __KCSAN_VALUE_TYPE(x) __typeof__(__kcsan_unqualified(x))
#else
#define __KCSAN_VALUE_TYPE(x) __typeof__(((void)0, (x)))
#endif
#define __KCSAN_READ(x, value) \
    __extension__({ \
        __KCSAN_VALUE_TYPE(x) value; \
        __atomic_load(&(x), &value, __ATOMIC_RELAXED); \
        value; \
    })
#define READ_ONCE(x) __KCSAN_READ(x, __KCSAN_UNIQUE(__COUNTER__))
#define WRITE_ONCE(x, value) \
    do { \
        __KCSAN_VALUE_TYPE(x) __kcsan_value = (value); \
        __atomic_store(&(x), &__kcsan_value, __ATOMIC_RELAXED); \
    } while (0)

#else /* not __KCSAN__ */

#define __KCSAN_SCOPED(var, no_reads) ((void)sizeof(var))
#define __KCSAN_CALL(call) ((void)0)
#define data_race(expr) (expr)
#define __data_racy
#define __no_kcsan
#define READ_ONCE(x) (*(const volatile __typeof__(x) *)&(x))
#define WRITE_ONCE(x, value) \
    do { \
        *(volatile __typeof__(x) *)&(x) = (value); \
    } while (0)

#endif

/* No race of this thread is reported in between. Pairs nest. */
#define kcsan_disable_current() __KCSAN_CALL(disable_current())
#define kcsan_enable_current() __KCSAN_CALL(enable_current())

/* This thread's accesses count as marked in between. One end closes all flat regions. */
#define kcsan_nestable_atomic_begin() __KCSAN_CALL(nestable_atomic_begin())
#define kcsan_nestable_atomic_end() __KCSAN_CALL(nestable_atomic_end())
#define kcsan_flat_atomic_begin() __KCSAN_CALL(flat_atomic_begin())
#define kcsan_flat_atomic_end() __KCSAN_CALL(flat_atomic_end())

/* This thread's next `count` plain accesses count as marked. 0 ends that early. */
#define kcsan_atomic_next(count) ((void)sizeof(count), __KCSAN_CALL(atomic_next(count)))

/* Report another thread's write to `var`, or any access to it: now, or until the scope ends. */
#define ASSERT_EXCLUSIVE_WRITER(var) \
    ((void)sizeof(var), __KCSAN_CALL(assert_exclusive_writer(&(var), sizeof(var))))
#define ASSERT_EXCLUSIVE_ACCESS(var) \
    ((void)sizeof(var), __KCSAN_CALL(assert_exclusive_access(&(var), sizeof(var))))
#define ASSERT_EXCLUSIVE_WRITER_SCOPED(var) __KCSAN_SCOPED(var, 0)
#define ASSERT_EXCLUSIVE_ACCESS_SCOPED(var) __KCSAN_SCOPED(var, 1)

/* Reports another thread's change to the bits in `mask`. The next access to `var` counts as marked. */
#define ASSERT_EXCLUSIVE_BITS(var, mask) \
    ((void)sizeof((var) & (mask)), __KCSAN_CALL(assert_exclusive_bits(&(var), sizeof(var), (mask))))

#endif
