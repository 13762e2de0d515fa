// Makes the maps of a report searchable and zoomable. The script holds no data.
"use strict";
const ENDS = ["x1", "y1", "x2", "y2"], MOST_ZOOM = 400, MOST_LABELS = 120, SHORTEST_BAR = 50;
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

// Lines are moved, not scaled, so that the two directions of a road stay side by side at any zoom.
class LinkMap {
  constructor(figure) {
    const part = selector => figure.querySelector(selector);
    Object.assign(this, {figure, svg: part("svg"), over: part(".over"), zoom: 1, x: 0, y: 0});
    Object.assign(this, {box: part("[type=search]"), labels: part("[type=checkbox]")});
    Object.assign(this, {readout: part(".readout"), halo: part(".halo"), bar: part(".bar")});
    ({width: this.width, height: this.height} = this.svg.viewBox.baseVal);
    this.pen = +this.svg.dataset.pen;
    // The thickest lines are drawn last and matter most, so they get the labels.
    this.items = [...this.svg.querySelectorAll("line")].reverse().map(line => {
      const [dx, dy] = (line.dataset.side || "0 0").split(" ").map(Number);
      const at = ENDS.map(end => +line.getAttribute(end)), side = [dx, dy, dx, dy];
      const home = at.map((value, i) => value - side[i] * this.pen);
      const {id, street = ""} = line.dataset;
      return {line, at, side, home, id, street, dot: at[0] == at[2] && at[1] == at[3]};
    });
    part(".tools").hidden = false;
    const middle = factor => () => this.zoomAt(this.width / 2, this.height / 2, factor);
    part(".in").onclick = middle(2);
    part(".out").onclick = middle(0.5);
    part(".all").onclick = middle(0);
    part(".big").onclick = () => { figure.classList.toggle("wide"); this.annotate(); };
    this.labels.onchange = () => this.annotate();
    this.box.oninput = () => {
      clearTimeout(this.typing);
      this.typing = setTimeout(() => findEverywhere(this.box.value), 200);
    };
    this.listen();
    this.annotate();
  }

  listen() {
    const svg = this.svg;
    const place = e => new DOMPoint(e.clientX, e.clientY)
      .matrixTransform(svg.getScreenCTM().inverse());
    let held = null;
    svg.onpointerdown = e => { this.point(held = place(e)); svg.setPointerCapture(e.pointerId); };
    svg.onpointerup = svg.onpointercancel = () => held = null;
    svg.onpointerleave = e => e.pointerType == "mouse" && this.point(null);
    svg.onpointermove = e => {
      const now = place(e);
      if (!held) return this.point(now);
      this.view(this.zoom, this.x + now.x - held.x, this.y + now.y - held.y);
      held = now;
    };
    svg.ondblclick = e => this.zoomAt(place(e).x, place(e).y, 2);
    svg.onwheel = e => {
      if (!e.ctrlKey) return;
      e.preventDefault();
      this.zoomAt(place(e).x, place(e).y, Math.exp(-clamp(e.deltaY, -40, 40) / 100));
    };
  }

  zoomAt(x, y, factor) {
    factor = clamp(this.zoom * factor, 1, MOST_ZOOM) / this.zoom;
    this.view(this.zoom * factor, x + (this.x - x) * factor, y + (this.y - y) * factor);
  }

  view(zoom, x, y) {
    x = clamp(x, this.width * (1 - zoom), 0);
    y = clamp(y, this.height * (1 - zoom), 0);
    if (zoom != this.zoom || x != this.x || y != this.y) {
      Object.assign(this, {zoom, x, y});
      const pen = Math.min(this.pen * Math.sqrt(zoom), Math.max(this.pen, 3.5));
      this.svg.style.setProperty("--pen", pen + "px");
      this.svg.classList.toggle("zoomed", zoom > 1.001);
      for (const item of this.items) {
        item.at = item.home.map((value, i) => value * zoom + (i % 2 ? y : x) + item.side[i] * pen);
        ENDS.forEach((end, i) => item.line.setAttribute(end, item.at[i]));
      }
      if (this.bar) this.measure();
    }
    this.annotate();
  }

  measure() {
    const unit = this.bar.dataset.metres / this.zoom, least = SHORTEST_BAR * unit;
    const power = 10 ** Math.floor(Math.log10(least));
    const metres = +([1, 2, 5, 10].find(x => x * power >= least) * power).toPrecision(1);
    this.bar.firstChild.setAttribute("d", `M0 -4v4h${metres / unit}v-4`);
    this.bar.lastChild.textContent = metres < 1000 ? `${metres} m` : `${metres / 1000} km`;
  }

  get pixel() { return 1 / this.svg.getScreenCTM().a; }

  point(p) {
    let best = null, least = 14 * this.pixel;
    for (const item of p ? this.items : []) {
      const [x, y, u, v] = item.at, a = u - x, b = v - y;
      const t = clamp(((p.x - x) * a + (p.y - y) * b) / (a * a + b * b) || 0, 0, 1);
      const far = Math.hypot(x + t * a - p.x, y + t * b - p.y) - 5 * item.dot;
      if (far < least) [best, least] = [item, far];
    }
    if (best != this.pointed) { this.pointed = best; this.annotate(); }
  }

  find(text) {
    const part = text.trim().toLowerCase(), exact = this.items.find(item => item.id == text);
    const holds = item => [item.id, item.street].some(x => x.toLowerCase().includes(part));
    const all = exact ? [exact] : this.items.filter(item => part && holds(item));
    all.sort((a, b) => a.id.length - b.id.length || (a.id > b.id) - (a.id < b.id));
    const count = new Set(all.map(item => item.id)).size;
    [this.box.value, this.found, this.pointed] = [text, all[0], null];
    this.remark = part && !count ? "Nothing has this name." : count > 1 ? `1 of ${count}. ` : "";
    if (!part) return this.view(1, 0, 0);
    if (!count) return this.annotate();
    const whole = this.items.find(item => item.id == all[0].id && !item.dot) || all[0];
    const [x, y, u, v] = whole.home, length = Math.hypot(u - x, v - y);
    const zoom = clamp(length ? 50 / length : 1, 1, 40);
    this.view(zoom, (this.width - (x + u) * zoom) / 2, (this.height - (y + v) * zoom) / 2);
  }

  annotate() {
    const chosen = this.pointed || this.found, size = 11 * this.pixel, taken = [];
    this.over.replaceChildren();
    this.readout.textContent = (!this.pointed && this.remark || "")
      + (chosen ? chosen.line.textContent : "");
    this.readout.classList.toggle("hint", !this.readout.textContent);
    this.halo.setAttribute("d", chosen ? `M${chosen.at.join(" ")}` : "");
    this.halo.setAttribute("stroke-width", size * (chosen?.dot ? 2 : 1.3));
    const named = new Set();
    for (const item of [...chosen ? [chosen] : [], ...this.labels.checked ? this.items : []]) {
      const [a, b, u, v] = item.at, half = 0.3 * size * Math.min(item.id.length, 24) + 2;
      const [dx, dy] = item.side, away = 1 / (Math.hypot(dx, dy) || Infinity);
      let x = (a + u) / 2, y = (b + v) / 2;
      if (x < 0 || y < 0 || x > this.width || y > this.height || named.has(item.id)) continue;
      x = clamp(x + dx * away * (half + 3), half, this.width - half);
      y = clamp(y + (away ? dy * away : -1) * size * 0.9 + size / 3, size, this.height - 2);
      if (taken.some(t => Math.abs(t.x - x) < t.half + half && Math.abs(t.y - y) < size)) continue;
      const label = item.id.length > 24 ? item.id.slice(0, 23) + "\u2026" : item.id;
      const text = this.over.appendChild(document.createElementNS(this.svg.namespaceURI, "text"));
      for (const entry of Object.entries({x, y, "font-size": size})) text.setAttribute(...entry);
      text.textContent = label;
      named.add(item.id);
      if (taken.push({x, y, half}) == MOST_LABELS) break;
    }
  }
}

const maps = [...document.querySelectorAll(".map")].map(figure => new LinkMap(figure));
function findEverywhere(text) { maps.forEach(map => map.find(text)); }
onresize = () => maps.forEach(map => map.annotate());
const known = new Set(maps[0].items.map(item => item.id));
for (const cell of document.querySelectorAll("td.link")) {
  if (!known.has(cell.textContent)) continue;
  cell.tabIndex = 0;
  cell.onclick = () => { findEverywhere(cell.textContent); maps[0].figure.scrollIntoView(); };
  cell.onkeydown = e => { if (e.key == "Enter") cell.click(); };
}
