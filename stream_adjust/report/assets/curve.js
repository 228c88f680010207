// A height or a height difference over time, from the table that history.py describes.

function rowOf(table, row, length) {
  return table.subarray(row * length, (row + 1) * length);
}

function dot(one, other) {
  return one.reduce((sum, value, i) => sum + value * other[i], 0);
}

function findPair({ pairs }, [a, b]) {
  for (let i = 0; i < pairs.length; i += 2) {
    if ((pairs[i] === a && pairs[i + 1] === b) || (pairs[i] === b && pairs[i + 1] === a))
      return i / 2;
  }
  return -1;
}

/**
 * The height of one benchmark, or that of a first less a second, in mm; null if the history lacks
 * one. Without the pair's covariance, `bounded` is set and each `sd` is the sum of the two
 * benchmarks' own, which no correlation can exceed.
 */
function curveOf(history, benchmarks) {
  const rows = benchmarks.map((index) => history.benchmarks.indexOf(index));
  if (rows.includes(-1)) return null;
  const epochs = history.epochs.length;
  // Without a basis, the motion is the height at each time, and only its variance is known.
  const direct = !history.basis.length;
  const terms = direct ? history.time.length : history.basis.length / history.time.length;
  const entries = direct ? terms : terms ** 2;
  const spans = history.determined.length / history.benchmarks.length;
  const pair = rows.length === 2 ? findPair(history, rows) : -1;
  const own = (table, length) => rows.map((row) => rowOf(table, row, length));
  const shared = (table, length) => [rowOf(table, pair, length)];
  const sds = pair < 0 ? own(history.height_sd, epochs) : shared(history.pair_sd, epochs);
  const covariances =
    pair < 0 ? own(history.covariance, entries) : shared(history.pair_covariance, entries);
  const [heights, parts] = [own(history.height, epochs), own(history.part, epochs)];
  const [motions, determined] = [own(history.motion, terms), own(history.determined, spans)];
  const difference = ([first, second = 0]) => first - second;
  const sum = (values) => values.reduce((a, b) => a + b);

  const observed = history.epochs.flatMap((epoch, e) => {
    if (parts.some((part) => part[e] < 0 || part[e] !== parts[0][e])) return [];
    const value = difference(heights.map((height) => height[e]));
    return { epoch, time: history.epoch_time[e], value, sd: sum(sds.map((sd) => sd[e])) };
  });

  const seen = parts.map((part) => history.epoch_time.filter((_, e) => part[e] >= 0));
  const fitted = Array.from(history.time).flatMap((time, t) => {
    if (!seen.every((times) => times[0] <= time && time <= times.at(-1))) return [];
    if (!determined.every((known) => known[history.span[t]])) return [];
    if (direct) {
      const sd = sum(covariances.map((variances) => Math.sqrt(variances[t])));
      return { time, value: difference(motions.map((motion) => motion[t])), sd };
    }
    const basis = rowOf(history.basis, t, terms);
    const spread = (matrix) =>
      dot(
        basis,
        basis.map((_, k) => dot(basis, rowOf(matrix, k, terms))),
      );
    const sd = sum(covariances.map((matrix) => Math.sqrt(Math.max(spread(matrix), 0))));
    return { time, value: difference(motions.map((motion) => dot(basis, motion))), sd };
  });
  return { observed, fitted, rows, bounded: rows.length === 2 && pair < 0 };
}
