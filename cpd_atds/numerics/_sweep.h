/* Whole sweeps of a batch of real models, in least squares. It follows `Sweeper`, `MemoryView` and
 * `Contraction`, and is included once for each precision, after `_row_updates.h`.
 *
 * The products treat the components of all the models alike, as columns. A *panel* holds WIDTH
 * columns, with one vector for each row, and the panels of a matrix follow one another.
 */

#define WIDTH ((int)(32 / sizeof(REAL)))

typedef REAL NAMED(Vector) __attribute__((vector_size(32)));
#define Vector NAMED(Vector)

/* A core's product with all the factors but one. `thin` has those, with a row for each slice. */
typedef struct {
    const Core *core;
    Index panels;
    Vector *thin[MOST_MODES], *partial, *earlier, *later, *result;
} NAMED(Contraction);

/* Set or add to six rows of one or two panels. Their twelve sums stay in registers. */
INLINE void NAMED(add_tile)(Vector *out, int adds, Index rows, Index used, const REAL *const row[6],
                            Index across, const Vector *in, Index depth, Index count, int panels) {
    Vector sums[2][6] = {{{0}}};
    for (Index j = 0; j < count; j++)
        for (int n = 0; n < 6; n++)
            for (int p = 0; p < panels; p++) sums[p][n] += row[n][j * across] * in[p * depth + j];
    for (int p = 0; p < panels; p++)
        for (int n = 0; n < 6; n++)
            if (n < used) out[p * rows + n] = adds ? out[p * rows + n] + sums[p][n] : sums[p][n];
}

/* out = M in, where entry (i, j) of M is matrix[i * down + j * across]. */
VECTORIZED static void NAMED(multiply)(Vector *restrict out, const REAL *matrix, Index rows,
                                       Index depth, Index down, Index across, const Vector *in,
                                       Index panels) {
    /* A large transposed matrix is read in thin strips, so that it is read nearly in order. */
    Index strip = across == 1 ? 384 : rows * depth > 65536 ? 16 : 128;
    for (Index p = 0; p < panels; p += 2) {
        for (Index j = 0; j < depth; j += strip) {
            Index count = j + strip < depth ? strip : depth - j;
            for (Index top = 0; top < rows; top += 6) {
                const REAL *row[6];
                for (int n = 0; n < 6; n++)
                    row[n] = matrix + (top + n < rows ? top + n : top) * down + j * across;
                Vector *to = out + p * rows + top;
                const Vector *from = in + p * depth + j;
                if (p + 1 < panels)
                    NAMED(add_tile)(to, j > 0, rows, rows - top, row, across, from, depth, count, 2);
                else NAMED(add_tile)(to, j > 0, rows, rows - top, row, across, from, depth, count, 1);
            }
        }
    }
}

/* The Khatri-Rao product of one panel of the modes from `first` to before `last`. */
INLINE Index NAMED(khatri_rao)(Vector *out, const NAMED(Contraction) *c, Index first, Index last,
                               Index panel) {
    Index count = 1;
    out[0] = (Vector){0} + 1;
    for (Index n = first; n < last; n++) {
        Index side = c->core->sides[n];
        const Vector *thin = c->thin[n] + panel * side;
        for (Index a = count - 1; a >= 0; a--) {
            Vector sofar = out[a];
            for (Index i = 0; i < side; i++) out[a * side + i] = sofar * thin[i];
        }
        count *= side;
    }
    return count;
}

/* The product for mode n, into `result`. The first mode of each half makes the large one. */
INLINE void NAMED(contract)(NAMED(Contraction) *c, Index n) {
    const Core *core = c->core;
    int second = n >= core->split;
    Index ends[] = {0, core->split, core->order}, side = core->sides[n];
    Index own = core->sizes[second], other = core->sizes[!second];
    if (n == ends[second]) {
        for (Index p = 0; p < c->panels; p++)
            NAMED(khatri_rao)(c->later + p * other, c, ends[!second], ends[!second + 1], p);
        NAMED(multiply)(c->partial, core->values, own, other, second ? 1 : other, second ? own : 1,
                        c->later, c->panels);
    }
    for (Index p = 0; p < c->panels; p++) {
        Index earlier = NAMED(khatri_rao)(c->earlier, c, ends[second], n, p);
        Index later = NAMED(khatri_rao)(c->later, c, n + 1, ends[second + 1], p);
        const Vector *partial = c->partial + p * own;
        Vector *result = memset(c->result + p * side, 0, side * sizeof(Vector));
        for (Index a = 0; a < earlier; a++) {
            for (Index i = 0; i < side; i++, partial += later) {
                Vector sum = {0};
                for (Index b = 0; b < later; b++) sum += partial[b] * c->later[b];
                result[i] += sum * c->earlier[a];
            }
        }
    }
}

/* Where column k of a matrix in panels begins. Its entries lie WIDTH apart. */
INLINE REAL *NAMED(column)(Vector *panels, Index rows, Index k) {
    return (REAL *)(panels + k / WIDTH * rows) + k % WIDTH;
}

INLINE REAL NAMED(dot)(const REAL *a, const REAL *b, Index length) {
    Vector sums = {0}, x, y;
    REAL sum = 0;
    Index i = 0;
    for (; i + WIDTH <= length; i += WIDTH) {
        memcpy(&x, a + i, sizeof x), memcpy(&y, b + i, sizeof y);
        sums += x * y;
    }
    for (; i < length; i++) sum += a[i] * b[i];
    for (int lane = 0; lane < WIDTH; lane++) sum += sums[lane];
    return sum;
}

/* Give both contractions the factor of mode n: the data its columns, the weights their products. */
INLINE void NAMED(enter)(const Sweep *s, Index n, NAMED(Contraction) *data,
                         NAMED(Contraction) *weights, Vector *whole) {
    const Mode *mode = s->modes + n;
    const REAL *factor = mode->trial;
    Index length = mode->length, side = s->data.sides[n], groups = s->weights.sides[n], pair = 0;
    Vector *columns = mode->basis ? whole : data->thin[n];
    memset(columns + (data->panels - 1) * length, 0, length * sizeof(Vector));
    for (Index k = 0; k < s->models * s->rank; k++) {
        REAL *to = NAMED(column)(columns, length, k);
        for (Index i = 0; i < length; i++) to[i * WIDTH] = factor[k * length + i];
    }
    if (mode->basis)
        NAMED(multiply)(data->thin[n], mode->basis, side, length, 1, side, whole, data->panels);
    memset(weights->thin[n], 0, weights->panels * groups * sizeof(Vector));
    for (Index k = 0; k < s->models * s->rank; k++) {
        for (Index q = k - k % s->rank; q <= k; q++) {
            const REAL *a = factor + k * length, *b = factor + q * length;
            REAL *to = NAMED(column)(weights->thin[n], groups, pair++);
            if (groups == 1) *to = NAMED(dot)(a, b, length);
            else for (Index i = 0; i < length; i++) to[mode->groups[i] * WIDTH] += a[i] * b[i];
        }
    }
}

/* The right-hand sides and the Gram matrices of mode n, laid out as `update` takes them. */
INLINE void NAMED(equations)(const Sweep *s, Index n, NAMED(Contraction) *data,
                             NAMED(Contraction) *weights, Vector *whole, REAL *right, REAL *gram) {
    const Mode *mode = s->modes + n;
    Index length = mode->length, side = s->data.sides[n], groups = s->weights.sides[n], pair = 0;
    Index rank = s->rank, count = groups == 1 ? 1 : length;
    NAMED(contract)(data, n), NAMED(contract)(weights, n);
    if (mode->basis)
        NAMED(multiply)(whole, mode->basis, length, side, side, 1, data->result, data->panels);
    for (Index k = 0; k < s->models * rank; k++) {
        const REAL *from = NAMED(column)(mode->basis ? whole : data->result, length, k);
        for (Index i = 0; i < length; i++) right[k * length + i] = from[i * WIDTH];
        for (Index r = k % rank, q = 0; q <= r; q++) {
            REAL *below = gram + (k * rank + q) * count;
            REAL *above = gram + ((k - r + q) * rank + r) * count;
            from = NAMED(column)(weights->result, groups, pair++);
            REAL ridge = q == r ? (REAL)s->ridge : 0;
            for (Index i = 0; i < count; i++)
                below[i] = above[i] = from[mode->groups[i] * WIDTH] + ridge;
        }
    }
}

/* For each model, the sum of x'Gx - 2x'm over the rows x that `update` found, less the ridge. */
INLINE void NAMED(values)(const Update *u, REAL ridge, REAL *restrict slope, double *values) {
    Index rank = u->rank, length = u->length, count = u->shared ? 1 : length;
    memset(values, 0, u->models * sizeof(double));
    for (Index k = 0; k < u->models * rank; k++) {
        const REAL *own = (const REAL *)u->out + k * length, *x = own - k % rank * length;
        const REAL *right = (const REAL *)u->right + k * length;
        double sum = 0;
        for (Index i = 0; i < length; i++) slope[i] = -2 * right[i] - ridge * own[i];
        for (Index q = 0; q < rank; q++, x += length) {
            const REAL *gram = (const REAL *)u->gram + (k * rank + q) * count;
            if (u->shared) for (Index i = 0; i < length; i++) slope[i] += *gram * x[i];
            else for (Index i = 0; i < length; i++) slope[i] += gram[i] * x[i];
        }
        for (Index i = 0; i < length; i++) sum += slope[i] * own[i];
        values[k / rank] += sum;
    }
}

/* Share out `room` for a contraction with so many columns. */
INLINE void NAMED(lay_out)(NAMED(Contraction) *c, const Core *core, Index columns, Room *room) {
    Index half = core->sizes[core->sizes[1] > core->sizes[0]], longest = 0;
    c->core = core, c->panels = (columns + WIDTH - 1) / WIDTH;
    for (Index n = 0; n < core->order; n++) {
        c->thin[n] = take(room, 32 * c->panels * core->sides[n]);
        longest = core->sides[n] > longest ? core->sides[n] : longest;
    }
    c->partial = take(room, 32 * c->panels * half), c->later = take(room, 32 * c->panels * half);
    c->earlier = take(room, 32 * half), c->result = take(room, 32 * c->panels * longest);
}

/* The trial begins beyond each model, along its last move, by a share that grows with its streak. */
INLINE void NAMED(extrapolate)(const Sweep *s, const Mode *mode) {
    const REAL *restrict factor = mode->factor, *restrict before = mode->before;
    REAL *restrict ahead = mode->trial, least = mode->passes ? 0 : -INFINITY;
    for (Index model = 0, size = s->rank * mode->length; model < s->models; model++) {
        REAL reach = (REAL)(fmax(s->streaks[model] - 1, 0) / (s->streaks[model] + 2));
        for (Index i = model * size; i < (model + 1) * size; i++) {
            REAL moved = factor[i] + reach * (factor[i] - before[i]);
            ahead[i] = moved < least ? least : moved;
        }
    }
}

/* Give the columns of trial component k equal lengths, and return what the ridge adds for it. */
INLINE double NAMED(balance)(const Sweep *s, Index k) {
    Index order = s->data.order;
    double lengths[MOST_MODES], weight = 1;
    for (Index n = 0; n < order; n++) {
        const REAL *column = (const REAL *)s->modes[n].trial + k * s->modes[n].length;
        weight *= lengths[n] = sqrt(NAMED(dot)(column, column, s->modes[n].length));
    }
    double share = pow(fmax(weight, s->least_weight), 1.0 / order);
    for (Index n = 0; n < order; n++) {
        REAL *column = (REAL *)s->modes[n].trial + k * s->modes[n].length;
        double scale = lengths[n] > 0 ? share / lengths[n] : 0;
        for (Index i = 0; i < s->modes[n].length; i++) column[i] = (REAL)(column[i] * scale);
    }
    return s->ridge * order * pow(weight, 2.0 / order);
}

/* Each model takes its trial, unless that raises its error. */
INLINE void NAMED(keep_better)(const Sweep *s, const double *earlier, double *errors) {
    for (Index model = 0; model < s->models; model++) {
        for (Index r = 0; s->ridge && r < s->rank; r++)
            errors[model] += NAMED(balance)(s, model * s->rank + r);
        int better = errors[model] <= earlier[model];
        s->streaks[model] = better ? s->streaks[model] + 1 : 0;
        if (!better) errors[model] = earlier[model];
        for (const Mode *mode = s->modes; mode < s->modes + s->data.order; mode++) {
            size_t bytes = sizeof(REAL) * s->rank * mode->length, at = model * bytes;
            memcpy((char *)mode->before + at, (char *)mode->factor + at, bytes);
            if (better) memcpy((char *)mode->factor + at, (char *)mode->trial + at, bytes);
        }
    }
}

/* Returns how many sweeps were made. It stops before one that leads below `least_error`, as rounding
 * blurs such an error. A `room` without memory is only measured. */
VECTORIZED static Index NAMED(sweeps)(Sweep *s, Room *room) {
    Index rank = s->rank, columns = s->models * rank, longest = 0, grams = 1;
    for (Index n = 0; n < s->data.order; n++) {
        Index length = s->modes[n].length;
        longest = length > longest ? length : longest;
        grams = s->weights.sides[n] > 1 && length > grams ? length : grams;
    }
    NAMED(Contraction) data, weights;
    NAMED(lay_out)(&data, &s->data, columns, room);
    NAMED(lay_out)(&weights, &s->weights, columns * (rank + 1) / 2, room);
    Vector *whole = take(room, 32 * data.panels * longest);
    REAL *right = take(room, sizeof(REAL) * columns * longest);
    REAL *gram = take(room, sizeof(REAL) * columns * rank * grams);
    void *tile = take(room, 64 * (2 * rank * rank + 5 * rank));
    for (Index n = 0; n < s->data.order; n++)
        s->modes[n].trial = take(room, sizeof(REAL) * columns * s->modes[n].length);
    if (!room->memory) return 0;

    for (Index made = 0; made < s->count; made++) {
        double *errors = s->errors + (made + 1) * s->models;
        for (Index n = 0; n < s->data.order; n++) {
            NAMED(extrapolate)(s, s->modes + n);
            if (n > 0) NAMED(enter)(s, n, &data, &weights, whole);
        }
        for (Index n = 0; n < s->data.order; n++) {
            const Mode *mode = s->modes + n;
            int shared = s->weights.sides[n] == 1;
            Update u = {mode->trial, right, gram, mode->trial, s->models, rank, mode->length,
                        shared, mode->passes, s->pull[shared], s->tiny, s->stride, s->interior};
            NAMED(equations)(s, n, &data, &weights, whole, right, gram);
            NAMED(update)(&u, tile);
            if (n + 1 < s->data.order) NAMED(enter)(s, n, &data, &weights, whole);
            else NAMED(values)(&u, (REAL)s->ridge, (REAL *)whole, errors);
        }
        for (Index model = 0; model < s->models; model++)
            if ((errors[model] += s->energy) < s->least_error) return made;
        NAMED(keep_better)(s, errors - s->models, errors);
    }
    return s->count;
}

#undef Vector
#undef WIDTH
