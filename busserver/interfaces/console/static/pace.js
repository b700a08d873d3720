// Whether a queue is on time, going by its own usual pace.

const REMEMBERED = 3; // pauses
const SLOWEST_BY_TIMES = 600; // seconds

/** Worst first. */
export const HEALTHS = { silent: "silent", late: "late", unknown: "no pace yet", fine: "on time" };

/** The pauses between the arrivals that this page has seen, from those before and the seconds since the one before. */
export const withPause = (pauses, seconds) => (seconds > 0 ? [...pauses, seconds].slice(-REMEMBERED) : pauses);

/**
 * The usual seconds between messages, or null if they all came at once. It is the mean over what the queue holds, by arrival
 * or, for a backlog that came in a rush, by the messages' own times. For a feeder that sends in batches that is too short, so it
 * is at least the shortest of the latest pauses.
 */
export function usualPace(info, pauses) {
  const between = (first, last) => (Date.parse(last) - Date.parse(first)) / 1000 || 0;
  const byArrival = info.count > 1 ? between(info.first_arrival, info.arrival) / (info.count - 1) : 0;
  const ownSpacing = between(info.starttime, info.endtime) / info.count;
  const isPlausible = Math.abs(between(info.endtime, info.arrival)) < 3600 && ownSpacing > 0 && ownSpacing <= SLOWEST_BY_TIMES;
  // Otherwise some of the times are from a wrong clock or an archive. Many such messages are still a feed, of unknown pace.
  const byTimes = isPlausible ? ownSpacing : info.endtime && info.count >= 10 ? 1 : 0;
  const pace = Math.max(byArrival >= 0.5 ? byArrival : Math.max(byArrival, byTimes), pauses.length ? Math.min(...pauses) : 0);
  return pace > 0 ? pace : null;
}

/** A key of HEALTHS. `age` is the seconds since its last message. */
export function health(age, pace) {
  if (age === Infinity) return "silent"; // retention has taken all that it had
  if (pace === null) return "unknown";
  return age > 10 * pace + 60 ? "silent" : age > 4 * pace + 10 ? "late" : "fine";
}
