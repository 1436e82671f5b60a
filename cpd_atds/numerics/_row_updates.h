/* The update of one factor, for a batch of models. `_kernels.c` includes this file once for each
 * precision, with REAL as the type and NAMED(name) as the name of each function for that type.
 *
 * Each row x of the factor minimises x'Gx - 2x'm by itself. The rows are copied LANES at a time
 * into a tile, and every innermost loop runs over those rows. It takes them in parts, which are
 * vectors where the compiler has a type for them, and single numbers elsewhere.
 */

#ifdef VECTOR_BYTES
typedef REAL NAMED(Part)
    __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));
#define BITS(x) ((__typeof__((x) < 0))(x))
#define WHERE(flag, a, b) ((Part)(((flag) & BITS(a)) | (~(flag) & BITS(b))))
#else
typedef REAL NAMED(Part);
#define WHERE(flag, a, b) ((flag) ? (a) : (b))
#endif
#define Part NAMED(Part)
#define ALL(x) ((Part){0} + (REAL)(x))
#define LANES ((int)(64 / sizeof(REAL)))
#define EACH_PART for (size_t part = 0; part < 64 / sizeof(Part); part++)

typedef Part NAMED(Lanes)[64 / sizeof(Part)];
#define Lanes NAMED(Lanes)

/* `gram` and `work` have rank * rank entries, and the others have `rank`. */
typedef struct {
    Lanes *gram, *work, *rows, *right, *pull, *step, *inverse;
} NAMED(Tile);

/* Copy `used` rows from arrays that lie `length` apart. Spare lanes repeat the last row. */
INLINE void NAMED(load)(Lanes *to, const REAL *from, Index count, Index length, int used) {
    for (Index n = 0; n < count; n++, from += length) {
        if (used == LANES) memcpy(to[n], from, sizeof(Lanes));
        else {
            EACH_PART to[n][part] = ALL(from[used - 1]);
            for (int lane = 0; lane < LANES && lane < used - 1; lane++)
                ((REAL *)to[n])[lane] = from[lane];
        }
    }
}

/* G plus the pull as L D L'. `work` gets L below its diagonal, and `inverse` gets 1 / D. */
INLINE void NAMED(factorize)(NAMED(Tile) tile, Index rank) {
    for (Index r = 0; r < rank; r++) {
        Lanes *lower = tile.work + r * rank, *unscaled = tile.step, sum;
        for (Index q = 0; q <= r; q++) {
            EACH_PART sum[part] = tile.gram[r * rank + q][part];
            for (Index p = 0; p < q; p++)
                EACH_PART sum[part] -= unscaled[p][part] * tile.work[q * rank + p][part];
            if (q == r) break;
            EACH_PART unscaled[q][part] = sum[part];
            EACH_PART lower[q][part] = sum[part] * tile.inverse[q][part];
        }
        /* G is positive semidefinite, so only rounding can make the sum negative. */
        EACH_PART sum[part] = WHERE(sum[part] < 0, -sum[part], sum[part]) + tile.pull[r][part];
        EACH_PART tile.inverse[r][part] = 1 / sum[part];
    }
}

/* The least-squares rows, into `step`. It solves for their change, so the pull biases nothing. */
INLINE void NAMED(solve)(NAMED(Tile) tile, Index rank) {
    Lanes sum;
    for (Index r = 0; r < rank; r++) {
        EACH_PART sum[part] = tile.right[r][part];
        for (Index q = 0; q < rank; q++)
            EACH_PART sum[part] -= tile.gram[r * rank + q][part] * tile.rows[q][part];
        for (Index q = 0; q < r; q++)
            EACH_PART sum[part] -= tile.work[r * rank + q][part] * tile.step[q][part];
        EACH_PART tile.step[r][part] = sum[part];
    }
    for (Index r = rank - 1; r >= 0; r--) {
        EACH_PART sum[part] = tile.step[r][part] * tile.inverse[r][part];
        for (Index q = r + 1; q < rank; q++)
            EACH_PART sum[part] -= tile.work[q * rank + r][part] * tile.step[q][part];
        EACH_PART tile.step[r][part] = sum[part];
    }
    for (Index r = 0; r < rank; r++) EACH_PART tile.step[r][part] += tile.rows[r][part];
}

/* Take each solved row that has no negative entry. Returns whether that was all of them. */
INLINE int NAMED(take_allowed)(NAMED(Tile) tile, Index rank) {
    Lanes refused = {0};
    REAL any = 0;
    for (Index r = 0; r < rank; r++)
        EACH_PART refused[part] += WHERE(tile.step[r][part] >= 0, ALL(0), ALL(1));
    for (Index r = 0; r < rank; r++)
        EACH_PART tile.rows[r][part] =
            WHERE(refused[part] == 0, tile.step[r][part], tile.rows[r][part]);
    for (int lane = 0; lane < LANES; lane++) any += ((REAL *)refused)[lane];
    return any == 0;
}

/* Hierarchical ALS: one component at a time, cut off at zero. */
INLINE void NAMED(by_columns)(NAMED(Tile) tile, Index rank, int passes, REAL stride) {
    Lanes *reach = tile.step, sum;
    for (Index r = 0; r < rank; r++) {
        EACH_PART reach[r][part] = stride / (tile.gram[r * rank + r][part] + tile.pull[r][part]);
    }
    for (int pass = 0; pass < passes; pass++) {
        for (Index r = 0; r < rank; r++) {
            /* Two sums, so that the processor need not wait for the entry that it has just set. */
            Lanes *gram = tile.gram + r * rank, earlier = {0};
            EACH_PART sum[part] = tile.right[r][part];
            for (Index q = r; q < rank; q++)
                EACH_PART sum[part] -= gram[q][part] * tile.rows[q][part];
            for (Index q = 0; q < r; q++)
                EACH_PART earlier[part] += gram[q][part] * tile.rows[q][part];
            EACH_PART sum[part] = tile.rows[r][part] + reach[r][part] * (sum[part] - earlier[part]);
            EACH_PART tile.rows[r][part] = WHERE(sum[part] < 0, ALL(0), sum[part]);
        }
    }
}

/* The share of all the rows that have no entry at zero or below. */
INLINE double NAMED(interior_share)(const Update *update, NAMED(Tile) tile) {
    const REAL *factor = update->factor;
    Index rank = update->rank, length = update->length, inside = 0;
    for (Index model = 0; model < update->models; model++) {
        for (Index first = 0; first < length; first += LANES) {
            int used = length - first < LANES ? (int)(length - first) : LANES;
            Lanes outside = {0};
            NAMED(load)(tile.rows, factor + model * rank * length + first, rank, length, used);
            for (Index r = 0; r < rank; r++)
                EACH_PART outside[part] += WHERE(tile.rows[r][part] > 0, ALL(0), ALL(1));
            for (int lane = 0; lane < used; lane++) inside += ((REAL *)outside)[lane] == 0;
        }
    }
    return (double)inside / (double)(update->models * length);
}

/* Each component's pull is a share of the largest entry that it has on a diagonal of G. */
INLINE void NAMED(set_pull)(const Update *update, NAMED(Tile) tile, const REAL *gram, Index count) {
    for (Index r = 0; r < update->rank; r++) {
        const REAL *diagonal = gram + (r * update->rank + r) * count;
        REAL largest = diagonal[0];
        for (Index n = 1; n < count; n++) largest = diagonal[n] > largest ? diagonal[n] : largest;
        EACH_PART tile.pull[r][part] = ALL(update->pull * largest + update->tiny);
    }
}

/* `room` has space for 2 rank² + 5 rank sets of lanes. */
VECTORIZED static void NAMED(update)(const Update *update, void *room) {
    Index rank = update->rank, length = update->length, count = update->shared ? 1 : length;
    Lanes *gram = room, *work = gram + rank * rank, *rest = work + rank * rank;
    NAMED(Tile) tile = {
        gram, work, rest, rest + rank, rest + 2 * rank, rest + 3 * rank, rest + 4 * rank};
    int solves = !update->passes
        || (update->shared && NAMED(interior_share)(update, tile) > update->interior);
    for (Index model = 0; model < update->models; model++) {
        const REAL *grams = (const REAL *)update->gram + model * rank * rank * count;
        NAMED(set_pull)(update, tile, grams, count);
        for (Index first = 0; first < length; first += LANES) {
            int used = length - first < LANES ? (int)(length - first) : LANES;
            Index at = model * rank * length + first;
            if (first < count) {
                NAMED(load)(gram, grams + first, rank * rank, count, update->shared ? 1 : used);
                if (solves) NAMED(factorize)(tile, rank);
            }
            NAMED(load)(tile.rows, (const REAL *)update->factor + at, rank, length, used);
            NAMED(load)(tile.right, (const REAL *)update->right + at, rank, length, used);
            if (solves) NAMED(solve)(tile, rank);
            if (update->passes && !(solves && NAMED(take_allowed)(tile, rank)))
                NAMED(by_columns)(tile, rank, update->passes, (REAL)update->stride);
            Lanes *found = update->passes ? tile.rows : tile.step;
            for (Index r = 0; r < rank; r++) {
                REAL *out = (REAL *)update->out + at + r * length;
                if (used == LANES) memcpy(out, found[r], sizeof(Lanes));
                else memcpy(out, found[r], used * sizeof(REAL));
            }
        }
    }
}

#undef Lanes
#undef EACH_PART
#undef LANES
#undef ALL
#undef Part
#undef WHERE
#undef BITS
