#include <stdint.h>

void counter_add(uint64_t *total, uint64_t amount) {
    if (amount != 0)
        *total += amount;
}
