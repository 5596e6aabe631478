/* Inner loops for x86-64 with AVX2. The package works without them: see __init__.py.
 * They keep no state and allocate nothing, so any number of threads may call them. */

#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define INLINE AVX2 static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

int supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

/* ---- Steim-1 and Steim-2 (SEED manual 2.4, appendix B) ---- */

/* A word holds `count` differences of `bits` bits. Its nibble and its first two bits say which. */
enum { INVALID = -1000, FRAME = 64, WORDS = 16 };
static const struct { int count, bits; } PACKING[2][16] = {
    {{0}, {0}, {0}, {0}, {4, 8}, {4, 8}, {4, 8}, {4, 8},
     {2, 16}, {2, 16}, {2, 16}, {2, 16}, {1, 32}, {1, 32}, {1, 32}, {1, 32}},
    {{0}, {0}, {0}, {0}, {4, 8}, {4, 8}, {4, 8}, {4, 8},
     {INVALID}, {1, 30}, {2, 15}, {3, 10}, {5, 6}, {6, 5}, {7, 4}, {INVALID}},
};

static inline uint32_t big_endian(const uint8_t *at) {
    uint32_t word;
    memcpy(&word, at, 4);
    return __builtin_bswap32(word);
}

/* Replace x by its running sum, which wraps around as a recorder's does. */
AVX2 static void accumulate(uint32_t *x, int64_t size) {
    __m256i before = _mm256_setzero_si256();
    int64_t i = 0;
    for (; i + 8 <= size; i += 8) {
        __m256i v = _mm256_loadu_si256((__m256i *)(x + i));
        v = _mm256_add_epi32(v, _mm256_slli_si256(v, 4));
        v = _mm256_add_epi32(v, _mm256_slli_si256(v, 8));
        v = _mm256_add_epi32(v, _mm256_shuffle_epi32(_mm256_permute2x128_si256(v, v, 8), 255));
        _mm256_storeu_si256((__m256i *)(x + i), _mm256_add_epi32(v, before));
        before = _mm256_add_epi32(before, _mm256_permutevar8x32_epi32(v, _mm256_set1_epi32(7)));
    }
    for (i += !i; i < size; i++) x[i] += x[i - 1];
}

/* Decode big-endian records end to end into `out`, and return how many samples that gave.
 * rows: for each record, the first and the end byte of its frames, and its number of samples.
 * It stops at a record that is damaged, or lies outside `bytes` or `out`. */
AVX2 int64_t steim(const uint8_t *bytes, int64_t size, const int64_t *rows, int64_t records,
                   int64_t version, uint32_t *out, int64_t room) {
    /* Each lane shifts its difference up to the sign bit, and down again. */
    __m256i up[16], down[16];
    int64_t counts[16], done = 0;
    for (int kind = 0; kind < 16; kind++) {
        int count = PACKING[version == 2][kind].count, bits = PACKING[version == 2][kind].bits;
        int32_t shift[8];
        for (int lane = 0; lane < 8; lane++) shift[lane] = 32 - (count - lane) * bits;
        up[kind] = _mm256_loadu_si256((__m256i *)shift);
        down[kind] = _mm256_set1_epi32(32 - bits);
        counts[kind] = count;
    }
    for (; records--; rows += 3) {
        int64_t first = rows[0], end = rows[1], wanted = rows[2], found = 0;
        if (first < 0 || end < first || end > size || wanted < 1 || wanted > room - done) break;
        uint32_t *x = out + done, spare[8 * WORDS];
        for (int64_t at = first; found < wanted; at += FRAME) {
            if (at > end - FRAME) return done;
            /* The first frame's words 1 and 2 are the first and the last sample. */
            uint32_t nibbles = big_endian(bytes + at) & (at == first ? 0x3ffffff : ~0u);
            /* All 8 lanes are stored, which near the end of `out` would overrun it. */
            uint32_t *into = room - done - found < 8 * WORDS ? spare : x + found;
            int64_t filled = 0, kinds = 0;
            UNROLLED for (int w = 1; w < WORDS; w++) {
                uint32_t word = big_endian(bytes + at + 4 * w);
                int kind = (nibbles >> (30 - 2 * w) & 3) << 2 | word >> 30;
                __m256i lanes = _mm256_sllv_epi32(_mm256_set1_epi32(word), up[kind]);
                lanes = _mm256_srav_epi32(lanes, down[kind]);
                _mm256_storeu_si256((__m256i *)(into + filled), lanes);
                filled += counts[kind] & 7;
                kinds |= counts[kind];
            }
            if (kinds < 0) return done;
            if (filled > wanted - found) filled = wanted - found;
            if (into == spare) memcpy(x + found, spare, 4 * filled);
            found += filled;
        }
        x[0] = big_endian(bytes + first + 4);
        accumulate(x, wanted);
        done += wanted;
    }
    return done;
}

/* ---- Filtering ---- */

enum { ROWS = 4, COLUMNS = 24, PANELS = COLUMNS / 8 };

/* Add the terms from j up to `end` to the sums of some panels, of 8 columns each. */
INLINE void add_terms(__m256 sum[ROWS][PANELS], const float *x, int64_t hop, const float *matrix,
                      int64_t j, int64_t end, int first_panel, int end_panel) {
    for (; j < end; j++)
        UNROLLED for (int r = 0; r < ROWS; r++)
            UNROLLED for (int p = first_panel; p < end_panel; p++)
                sum[r][p] += x[r * hop + j] * _mm256_loadu_ps(matrix + COLUMNS * j + 8 * p);
}

static int is_zero(const float *matrix, int64_t j, int first_panel, int end_panel) {
    static const float zeros[COLUMNS];
    return !memcmp(matrix + COLUMNS * j + 8 * first_panel, zeros, 32 * (end_panel - first_panel));
}

/* out[r, c] = sum over j < width of x[r hop + j] matrix[j, c], for c < 24 and `rows` in fours.
 * A filter's matrix is a slanting band, and the zeros in its corners are skipped. Unlike BLAS,
 * this needs no copy of the overlapping windows. */
AVX2 void windows_times(const float *x, int64_t hop, int64_t rows, const float *matrix,
                        int64_t width, float *out) {
    int64_t a = 0, b, c, d = width;
    while (a < width && is_zero(matrix, a, 1, 3)) a++;
    for (b = a; b < width && is_zero(matrix, b, 2, 3);) b++;
    while (d > b && is_zero(matrix, d - 1, 0, 2)) d--;
    for (c = d; c > b && is_zero(matrix, c - 1, 0, 1);) c--;
    for (; rows > 0; rows -= ROWS, x += ROWS * hop, out += ROWS * COLUMNS) {
        __m256 sum[ROWS][PANELS] = {0};
        add_terms(sum, x, hop, matrix, 0, a, 0, 1);
        add_terms(sum, x, hop, matrix, a, b, 0, 2);
        add_terms(sum, x, hop, matrix, b, c, 0, 3);
        add_terms(sum, x, hop, matrix, c, d, 1, 3);
        add_terms(sum, x, hop, matrix, d, width, 2, 3);
        UNROLLED for (int r = 0; r < ROWS; r++)
            UNROLLED for (int p = 0; p < PANELS; p++)
                _mm256_storeu_ps(out + r * COLUMNS + 8 * p, sum[r][p]);
    }
}

/* ---- The FFT: Stockham's self-sorting passes (Van Loan 1992, Computational Frameworks for the
 * Fast Fourier Transform, section 1.7). A vector holds four complex numbers. ---- */

enum { LARGEST_RADIX = 11 };

INLINE __m256 swapped(__m256 z) { return _mm256_permute_ps(z, 0xb1); }

INLINE __m256 times(__m256 z, __m256 real, __m256 imaginary) {
    return _mm256_fmaddsub_ps(z, real, swapped(z) * imaginary);
}

/* The DFT of `radix` vectors, in place. swapped(z) * turn is -i z, or i z for the inverse. */
INLINE void butterfly(__m256 *z, int radix, __m256 turn) {
    __m256 a = z[0];
    if (radix == 2) {
        z[0] = a + z[1], z[1] = a - z[1];
    } else if (radix == 4) {
        __m256 plus = a + z[2], minus = a - z[2], sum = z[1] + z[3], odd = swapped(z[1] - z[3]);
        z[0] = plus + sum, z[1] = minus + odd * turn, z[2] = plus - sum, z[3] = minus - odd * turn;
    } else {
        __m256 sum[LARGEST_RADIX], difference[LARGEST_RADIX];
        UNROLLED for (int j = 1; j <= radix / 2; j++) {
            sum[j] = z[j] + z[radix - j], difference[j] = swapped(z[j] - z[radix - j]);
            z[0] += sum[j];
        }
        UNROLLED for (int k = 1; k <= radix / 2; k++) {
            __m256 even = a, odd = {0};
            UNROLLED for (int j = 1; j <= radix / 2; j++) {
                /* The compiler works these out, since all loops are unrolled. */
                even += (float)cos(2 * M_PI * j * k / radix) * sum[j];
                odd += (float)sin(2 * M_PI * j * k / radix) * difference[j];
            }
            z[k] = even + odd * turn, z[radix - k] = even - odd * turn;
        }
    }
}

/* Split `stride` interleaved transforms of radix * m points into `radix` times as many of m.
 * roots: (radix - 1, m), exp(-+2 pi i k p / (radix m)) for k from 1 and p from 0. */
INLINE void pass(const float *x, float *y, int64_t stride, int64_t m, int radix,
                 const float *roots, __m256 turn) {
    for (int64_t p = 0; p < m; p++)
        for (int64_t q = 0; q < stride; q += 4) {
            __m256 z[LARGEST_RADIX];
            UNROLLED for (int k = 0; k < radix; k++)
                z[k] = _mm256_loadu_ps(x + 2 * (q + stride * (p + k * m)));
            butterfly(z, radix, turn);
            UNROLLED for (int k = 0; k < radix; k++) {
                if (k && m > 1) {
                    const float *root = roots + 2 * ((k - 1) * m + p);
                    z[k] = times(z[k], _mm256_set1_ps(root[0]), _mm256_set1_ps(root[1]));
                }
                _mm256_storeu_ps(y + 2 * (q + stride * (radix * p + k)), z[k]);
            }
        }
}

/* The same for a stride of 1 and a radix of 4, with four values of p in a vector. */
INLINE void first_pass(const float *x, float *y, int64_t m, const float *roots, __m256 turn) {
    for (int64_t next = 0; next < m; next += 4) {
        int64_t p = next + 4 > m ? m - 4 : next; /* The last vector may overlap the one before. */
        __m256 z[4];
        UNROLLED for (int k = 0; k < 4; k++) z[k] = _mm256_loadu_ps(x + 2 * (p + k * m));
        butterfly(z, 4, turn);
        UNROLLED for (int k = 1; k < 4; k++) {
            __m256 root = _mm256_loadu_ps(roots + 2 * ((k - 1) * m + p));
            z[k] = times(z[k], _mm256_moveldup_ps(root), _mm256_movehdup_ps(root));
        }
        __m256 a = _mm256_shuffle_ps(z[0], z[1], 0x44), b = _mm256_shuffle_ps(z[2], z[3], 0x44);
        __m256 c = _mm256_shuffle_ps(z[0], z[1], 0xee), d = _mm256_shuffle_ps(z[2], z[3], 0xee);
        _mm256_storeu_ps(y + 8 * p, _mm256_permute2f128_ps(a, b, 0x20));
        _mm256_storeu_ps(y + 8 * p + 8, _mm256_permute2f128_ps(c, d, 0x20));
        _mm256_storeu_ps(y + 8 * p + 16, _mm256_permute2f128_ps(a, b, 0x31));
        _mm256_storeu_ps(y + 8 * p + 24, _mm256_permute2f128_ps(c, d, 0x31));
    }
}

/* Make the passes that are left of `stride` interleaved transforms of m points in `from`. */
AVX2 static void passes(float *from, float *other, float *out, int64_t stride, int64_t m,
                        const int64_t *radix, const float *roots, __m256 turn) {
    for (; m > 1; stride *= *radix++) {
        m /= *radix;
        float *to = m > 1 ? other : out;
        switch (*radix) {
            case 2: pass(from, to, stride, m, 2, roots, turn); break;
            case 3: pass(from, to, stride, m, 3, roots, turn); break;
            case 4: pass(from, to, stride, m, 4, roots, turn); break;
            case 5: pass(from, to, stride, m, 5, roots, turn); break;
            case 7: pass(from, to, stride, m, 7, roots, turn); break;
            default: pass(from, to, stride, m, 11, roots, turn);
        }
        roots += 2 * (*radix - 1) * m;
        other = from, from = to;
    }
}

/* Transform each of `rows` of n complex numbers into `out`, which may be x, without scaling.
 * Each array's rows lie its `pitch` complex numbers apart. sign: of the exponent.
 * radices: 2, 3, 4, 5, 7 or 11 each, with the product n >= 16. roots: those of each pass in turn.
 * work: room for 2 n complex numbers if the first radix is 4, and else for 8 n. */
AVX2 void fft(const float *x, int64_t x_pitch, float *out, int64_t out_pitch, int64_t rows,
              int64_t n, const int64_t *radices, const float *roots, int64_t sign, float *work) {
    __m256 turn = _mm256_setr_ps(-1, 1, -1, 1, -1, 1, -1, 1) * (float)sign;
    if (radices[0] == 4) {
        for (int64_t row = 0, m = n / 4; row < rows; row++) {
            first_pass(x + 2 * x_pitch * row, work, m, roots, turn);
            float *target = out + 2 * out_pitch * row;
            passes(work, work + 2 * n, target, 4, m, radices + 1, roots + 6 * m, turn);
        }
        return;
    }
    /* A vector holds one point of four rows. The last pass may write where it reads. */
    for (int64_t row = 0; row < rows; row += 4) {
        for (int k = 0; k < 4; k++) {
            const float *source = x + 2 * x_pitch * (row + k < rows ? row + k : row);
            UNROLLED for (int64_t t = 0; t < n; t++) memcpy(work + 8 * t + 2 * k, source + 2 * t, 8);
        }
        passes(work, work + 8 * n, work, 4, n, radices, roots, turn);
        for (int k = 0; k < 4 && row + k < rows; k++) {
            float *target = out + 2 * out_pitch * (row + k);
            UNROLLED for (int64_t t = 0; t < n; t++) memcpy(target + 2 * t, work + 8 * t + 2 * k, 8);
        }
    }
}
