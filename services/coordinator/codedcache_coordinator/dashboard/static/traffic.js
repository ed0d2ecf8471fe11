// What a period saved, each link's rate, and the requests that are open now.

import {
  badge, bar, byId, bytes, element, empty, figure, fileName, fill, hint, numberCell, rowHeading,
  table, whenChanged,
} from "./dom.js";
import * as format from "./format.js";
import { senderName, tint } from "./nodes.js";
import { Pager } from "./pager.js";

const PAGE = 8;
/** Each state's tone and meaning. */
const STATES = {
  held: ["quiet", "waits for the window or a retry"],
  ready: ["quiet", "waits for a round"],
  flowing: ["good", "is being sent"],
  paused: ["quiet", "its reader has enough"],
  lagging: ["warn", "its node does not keep up"],
};

export function trafficPanel(cluster) {
  const period = byId("traffic-period");
  const pager = new Pager(byId("open-list"), "open requests", PAGE, (requests) => requests.length
    ? element("ul", {}, requests.map(requestItem))
    : empty("No request is open. All that are open share messages, whenever they began."));

  cluster.period = Number(period.value);
  period.onchange = () => {
    cluster.period = Number(period.value);
    cluster.refresh();
  };

  const showSavings = whenChanged((totals) => fill(byId("savings"), savings(totals)));
  const showCover = whenChanged((text) => fill(byId("traffic-cover"), text));
  const showLinks = whenChanged((links) => fill(byId("link-list"), linkBars(links)));
  const showRequests = whenChanged((requests, open) => {
    fill(byId("open-count"), open > 0 && format.whole(open),
      open > requests.length && `, of which the oldest ${requests.length} are listed`);
    pager.show(requests);
  });

  return () => {
    const { seconds, requests, requests_open, requests_ended, links, neighbours, ...totals } =
      cluster.traffic;
    showSavings(totals);
    showCover(`${format.count(requests_ended, "request")} ended in the last ` +
      `${format.duration(seconds)}.`);
    showLinks([...links, ...busiest(neighbours)]);
    showRequests(requests, requests_open);
  };
}

/** A loss is shown as a positive amount under its own name, since a minus sign is easy to miss. */
function savings({
  asked_bytes, sent_bytes, fill_bytes, saved_bytes, shared_bytes, waited_seconds, saved_seconds,
}) {
  const tone = (saved) => (saved > 0 ? "good" : saved < 0 ? "warn" : null);
  return [
    figure("Asked for", bytes(asked_bytes)),
    figure("Sent, counted", bytes(sent_bytes)),
    fill_bytes > 0 && figure("Sent for fills", bytes(fill_bytes)),
    shared_bytes > 0 && figure("From neighbours", bytes(shared_bytes)),
    figure(saved_bytes < 0 ? "Extra bytes sent" : "Bytes saved",
      bytes(Math.abs(saved_bytes)), tone(saved_bytes)),
    figure("Time waited", format.duration(waited_seconds)),
    figure(`Time ${saved_seconds < 0 ? "lost" : "saved"}, formula`,
      saved_seconds ? format.duration(Math.abs(saved_seconds)) : "—", tone(saved_seconds)),
  ];
}

function busiest(neighbours) {
  const most = neighbours.toSorted((one, other) => other.period_bytes - one.period_bytes);
  return neighbours.filter((link) => most.indexOf(link) < PAGE);
}

function linkBars(links) {
  const fastest = Math.max(...links.map(({ speed, rate }) => speed ?? rate));
  const row = ({ server, speed, source, rate, period_bytes }) =>
    element("tr", { class: tint(server) },
      rowHeading(senderName(server), " ", element("small", {}, speed
        ? `${format.speed(speed)}, ${source}`
        : source === "given" ? "no limit" : "speed unknown")),
      element("td", { class: "bar" }, bar(rate, speed ?? fastest)),
      numberCell(format.speed(rate)),
      numberCell(bytes(period_bytes)));
  return [
    table("Each link’s rate",
      ["Server and speed", "In use", ["Rate now", "number"], ["In period", "number"]],
      links.map(row), "bars"),
    links.some(({ speed }) => !speed) &&
      hint("A link of unknown speed is drawn against the fastest."),
  ];
}

function requestItem({ user, file, state, done_bytes, total_bytes, seconds }) {
  const [tone, meaning] = STATES[state] ?? ["quiet", ""];
  return element("li", {},
    element("div", { class: "spread" },
      element("span", {}, element("b", {}, `User ${user}`), " ", fileName(file)),
      badge(tone, state)),
    bar(done_bytes, total_bytes),
    hint(bytes(done_bytes), " of ", bytes(total_bytes), ` · open for ${format.duration(seconds)}`,
      meaning && ` · ${meaning}`));
}
