/* Comes before every instrumented C and C++ file, so that what the compiler does in place has hooks. */
#pragma GCC system_header

#if defined(__SANITIZE_THREAD__)
#define KCSAN_PRELUDE_APPLIES
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define KCSAN_PRELUDE_APPLIES
#endif
#endif

#if defined(KCSAN_PRELUDE_APPLIES) && !defined(__ASSEMBLER__)
#pragma redefine_extname memcpy __tsan_memcpy
#pragma redefine_extname memmove __tsan_memmove
#pragma redefine_extname memset __tsan_memset
#pragma redefine_extname memcmp __tsan_memcmp

#ifndef __clang__
/* In a function that opts out, GCC would leave no trace of a fence. */
#define __atomic_thread_fence(order) __builtin___tsan_atomic_thread_fence(order)

/* GCC expands these after it has added the hooks. libstdc++ and fortified headers use them. */
#define KCSAN_DECLARE(result, name, symbol, ...) \
    extern result __kcsan_##name(__VA_ARGS__) __asm__(symbol) __attribute__((__nothrow__));
KCSAN_DECLARE(void *, copy, "__tsan_memcpy", void *, const void *, __SIZE_TYPE__)
KCSAN_DECLARE(void *, move, "__tsan_memmove", void *, const void *, __SIZE_TYPE__)
KCSAN_DECLARE(void *, fill, "__tsan_memset", void *, int, __SIZE_TYPE__)
KCSAN_DECLARE(void *, copy_within, "__memcpy_chk", void *, const void *, __SIZE_TYPE__, __SIZE_TYPE__)
KCSAN_DECLARE(void *, move_within, "__memmove_chk", void *, const void *, __SIZE_TYPE__, __SIZE_TYPE__)
KCSAN_DECLARE(void *, fill_within, "__memset_chk", void *, int, __SIZE_TYPE__, __SIZE_TYPE__)
KCSAN_DECLARE(char *, strcpy_within, "__strcpy_chk", char *, const char *, __SIZE_TYPE__)
KCSAN_DECLARE(char *, strncpy_within, "__strncpy_chk", char *, const char *, __SIZE_TYPE__, __SIZE_TYPE__)
KCSAN_DECLARE(char *, strcat_within, "__strcat_chk", char *, const char *, __SIZE_TYPE__)
#undef KCSAN_DECLARE
#define __builtin_memcpy(...) __kcsan_copy(__VA_ARGS__)
#define __builtin_memmove(...) __kcsan_move(__VA_ARGS__)
#define __builtin_memset(...) __kcsan_fill(__VA_ARGS__)
#define __builtin___memcpy_chk(...) __kcsan_copy_within(__VA_ARGS__)
#define __builtin___memmove_chk(...) __kcsan_move_within(__VA_ARGS__)
#define __builtin___memset_chk(...) __kcsan_fill_within(__VA_ARGS__)
#define __builtin___strcpy_chk(...) __kcsan_strcpy_within(__VA_ARGS__)
#define __builtin___strncpy_chk(...) __kcsan_strncpy_within(__VA_ARGS__)
#define __builtin___strcat_chk(...) __kcsan_strcat_within(__VA_ARGS__)
#endif
#endif
#undef KCSAN_PRELUDE_APPLIES
