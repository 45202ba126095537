/* A model identified by labkit, as an FMI 2.0 co-simulation unit. Any C99 compiler builds it. */

#ifdef NO_C_LIBRARY /* for Windows by zig, whose own runtime has these: the DLL then depends on nothing */
#include <stddef.h>
double exp(double), sin(double), cos(double), sqrt(double), fabs(double);
void *memcpy(void *, const void *, size_t), *memset(void *, int, size_t);
int DllMainCRTStartup(void *module, unsigned long reason, void *reserved) { return 1; }
int _DllMainCRTStartup(void *module, unsigned long reason, void *reserved) { return 1; }
#define HUGE_VAL __builtin_huge_val()
#define isfinite __builtin_isfinite
#else
#include <math.h>
#include <string.h>
#endif

#define LENGTH(array) ((int)(sizeof(array) / sizeof((array)[0])))
