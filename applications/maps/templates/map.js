const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = document.querySelector("canvas");
const stations = [...document.querySelectorAll("circle")];

async function unpack(text, Kind) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Kind(await new Response(stream).arrayBuffer());
}

function fromHalf(bits) {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024, sign = bits >> 15 ? -1 : 1;
  if (exponent === 31) return fraction ? NaN : sign * Infinity;
  return sign * (exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction * 2 ** -14);
}

const pixels = await unpack(data.pixels, Int32Array);
const flagged = await unpack(data.flagged, Uint8Array);
const flaggedDaily = await unpack(data.flaggedDaily, Uint8Array);
for (const figure of data.figures) {
  const Kind = figure.half ? Uint16Array : Float32Array;
  figure.values = await unpack(figure.values, Kind);
  figure.stations = await unpack(figure.stations, Kind);
  byId("figure").add(new Option(figure.title, figure.name));
}

const chosen = () => data.figures[byId("figure").selectedIndex];
const step = (figure) => (figure.daily ? byId("day").valueAsNumber : byId("period").selectedIndex);
const when = (figure) => (figure.daily ? data.days : data.periods)[step(figure)];
const number = (figure, stored) => (stored === undefined ? NaN : figure.half ? fromHalf(stored) : stored);
const atCell = (figure, cell) => number(figure, figure.values[step(figure) * data.cells + cell]);
const atStation = (figure, station) => number(figure, figure.stations[step(figure) * stations.length + station]);
const isFlagged = (figure, cell) => (figure.daily ? flaggedDaily[step(figure) * data.cells + cell] : flagged[cell]);
const along = ({ range: [low, high] }, value) => Math.min(Math.max((value - low) / (high - low), 0), 1);
const colour = (figure, value) => figure.colours[Math.round(along(figure, value) * (figure.colours.length - 1))];

function written(figure, value) {
  if (Number.isNaN(value)) return "none";
  return figure.share ? `${Math.round(100 * value)}%` : String(Number(value.toPrecision(3)));
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function draw() {
  const figure = chosen(), [low, high] = figure.range, image = new ImageData(data.width, data.height);
  const fills = new Uint32Array(data.cells), view = new DataView(image.data.buffer);
  for (let cell = 0; cell < data.cells; cell++) {
    const value = atCell(figure, cell);
    if (Number.isNaN(value)) continue;
    fills[cell] = parseInt((isFlagged(figure, cell) ? data.grey : colour(figure, value)).slice(1) + "ff", 16);
  }
  pixels.forEach((cell, pixel) => cell >= 0 && view.setUint32(4 * pixel, fills[cell]));
  canvas.getContext("2d").putImageData(image, 0, 0);
  stations.forEach((circle, station) => {
    const value = atStation(figure, station);
    circle.style.fill = Number.isNaN(value) ? "white" : colour(figure, value);
  });
  byId("when").textContent = when(figure);
  byId("scale").style.background = `linear-gradient(to right, ${figure.colours})`;
  byId("ticks").replaceChildren(...[low, (low + high) / 2, high].map((at) => element("span", written(figure, at))));
  const limit = byId("limit");
  limit.hidden = figure.limit === null;
  limit.style.left = `${100 * along(figure, figure.limit)}%`;
  limit.textContent = `Limit ${figure.limit}${figure.limit > high ? " →" : figure.limit < low ? " ←" : ""}`;
  report();
}

let pointed = { cell: -1, station: -1 };

function report() {
  const { cell, station, zone } = pointed, figure = chosen(), rows = [];
  if (zone !== undefined) rows.push(["Zone", zone]);
  if (station >= 0) {
    rows.push([`Observed at ${stations[station].dataset.station}`, written(figure, atStation(figure, station))]);
  }
  if (cell >= 0) {
    if (isFlagged(figure, cell)) rows.push(["Covariates far outside the fitted range", "yes"]);
    for (const each of data.figures.filter((other) => other.daily === figure.daily)) {
      rows.push([each.title, written(each, atCell(each, cell))]);
    }
  }
  if (!rows.length) rows.push(["Point at the map to see its values."]);
  byId("values").replaceChildren();
  for (const texts of rows) byId("values").insertRow().append(...texts.map((text) => element("td", text)));
}

function point(event) {
  const box = canvas.getBoundingClientRect();
  const column = Math.floor(((event.clientX - box.left) / box.width) * data.width);
  const row = Math.floor(((event.clientY - box.top) / box.height) * data.height);
  const cell = pixels[row * data.width + column] ?? -1;
  pointed = { cell, station: stations.indexOf(event.target), zone: event.target.dataset.zone };
  report();
}

function show(daily) {
  if (chosen().daily !== daily) byId("figure").selectedIndex = data.figures.findIndex((each) => each.daily === daily);
  draw();
}

byId("map").onpointermove = byId("map").onpointerdown = point;
byId("figure").onchange = draw;
byId("day").oninput = () => show(true);
byId("period").onchange = () => show(false);
show(!data.periods.length);
document.body.dataset.ready = "yes";
