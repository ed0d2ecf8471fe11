// What the page knows of the cluster, kept current by polling. Long lists are fetched only when
// something shorter shows that they have changed, and otherwise keep their identity.

import { ApiError, get } from "./api.js";

const IDLE_MILLISECONDS = 2000;
const BUSY_MILLISECONDS = 500;
// The status cannot show that a file gave way to another of the same size.
const LISTING_MILLISECONDS = 60_000;
const DELIVERIES = 20;
const MOST_READ = 8;

export class Cluster {
  status = null;
  schemes = [];
  files = [];
  mostRead = [];
  placement = null;
  deliveries = [];
  traffic = null;
  /** How many seconds the next report on traffic should cover. */
  period = 600;
  /** The ApiError of the last poll, if it failed. */
  failure = null;
  /** When a poll last succeeded. */
  heard = null;

  #onChange;
  #timer;
  #polling = Promise.resolve();
  #working = 0;
  #shape;
  #listing = {};

  constructor(onChange) {
    this.#onChange = onChange;
    document.addEventListener("visibilitychange", () => document.hidden || this.refresh());
  }

  get users() {
    return this.status?.nodes.filter((node) => node.role === "user") ?? [];
  }

  /** Poll once any poll under way has ended, so that an older answer never follows a newer. */
  refresh() {
    this.#polling = this.#polling.then(() => this.#poll()).catch(reportError);
    return this.#polling;
  }

  /** Run `work`, polling faster meanwhile, and settle once the page shows its effect. */
  async during(work) {
    this.#working += 1;
    this.#schedule();
    try {
      return await work();
    } finally {
      this.#working -= 1;
      await this.refresh();
    }
  }

  forgetListing() {
    this.#listing = {};
  }

  async #poll() {
    clearTimeout(this.#timer);
    try {
      const status = await get("v1/status");
      if (status.cluster !== this.status?.cluster) this.placement = null;
      await Promise.all([
        this.#readSchemes(status),
        this.#readFiles(status),
        this.#readMostRead(),
        this.#readPlacement(status),
        this.#readDeliveries(),
        this.#readTraffic(),
      ]);
      Object.assign(this, { status, failure: null, heard: new Date() });
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      this.failure = error;
    } finally {
      this.#schedule();
    }
    this.#onChange(this);
  }

  #schedule() {
    clearTimeout(this.#timer);
    // With a refused token, every poll would open the browser's password prompt again.
    if (document.hidden || this.failure?.status === 401) return;
    const flowing = this.traffic?.requests.some(({ state }) => state === "flowing");
    const busy = !this.failure && (this.#working || this.status?.activity.length || flowing);
    this.#timer = setTimeout(() => this.refresh(), busy ? BUSY_MILLISECONDS : IDLE_MILLISECONDS);
  }

  async #readSchemes(status) {
    const shape = String(new URLSearchParams(status.store));
    if (shape === this.#shape) return;
    this.schemes = await get(`dashboard/schemes?${shape}`);
    this.#shape = shape;
  }

  async #readFiles(status) {
    const servers = status.nodes.filter((node) => node.role === "storage");
    const stored = servers.map((server) => server.stored_bytes);
    const key = String([status.cluster, status.files, status.library_bytes, stored]);
    if (key === this.#listing.key && performance.now() < this.#listing.expires) return;
    const listing = this.#listing;
    this.files = await get("v1/files");
    Object.assign(listing, { key, expires: performance.now() + LISTING_MILLISECONDS });
  }

  async #readMostRead() {
    this.mostRead = await get(`v1/files?most_read=${MOST_READ}`);
  }

  async #readPlacement(status) {
    // Before the first placement the route answers 404, which browsers log as an error.
    if (!status.placed && !this.placement) return;
    try {
      this.placement = await get("v1/placement");
    } catch (error) {
      if (error.status !== 404) throw error;
      this.placement = null;
    }
  }

  async #readTraffic() {
    this.traffic = await get(`v1/traffic?seconds=${this.period}`);
  }

  async #readDeliveries() {
    const [newest] = await get("v1/deliveries?limit=1");
    // Deliveries under way are listed first, so a finished one at the top means that none is.
    const known = this.deliveries[0];
    if (newest?.id === known?.id && (!known || known.finished)) return;
    this.deliveries = await get(`v1/deliveries?limit=${DELIVERIES}`);
  }
}
