// Joins the list of events to the charts, and a fleet's overview to its machines.

class SubjectView {
  constructor(section) {
    this.id = section.id;
    this.series = new Series(JSON.parse(section.querySelector("script").textContent));
    this.buttons = [...section.querySelectorAll(".event")];
    [this.signals, this.why] = [".signals", ".why"].map((name) => section.querySelector(name));
    this.buttons.forEach((button, index) => {
      this.series.events[index].isClear = button.classList.contains("clear");
      button.onclick = () => {
        history.replaceState(null, "", `#${this.id}/event-${index + 1}`); // For a reload, or a link.
        this.choose(index);
      };
    });
    const first = this.series.events[0]?.isClear ? this.series.events[0] : undefined;
    this.timeline = new Timeline(this.signals, this.series, first?.span);
    if (first) this.explain(0);
  }

  choose(index) {
    const { view, lanes, span } = this.series.events[index];
    this.buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === index));
    this.timeline.chosen = span;
    this.timeline.show(view, lanes);
    this.explain(index);
    this.buttons[index].scrollIntoView({ block: "nearest" });
    const [picture, lanesDrawn] = [this.why, this.timeline.timeline].map((part) => part.getBoundingClientRect());
    if (picture.top < 0 || lanesDrawn.bottom > innerHeight) this.why.scrollIntoView();
  }

  explain(index) {
    const event = this.series.events[(this.explained = index)];
    const [sentence, when] = [".sentence", ".when"].map((part) => this.buttons[index].querySelector(part).textContent);
    this.why.querySelector(".when").textContent = when;
    this.why.hidden = false;
    this.why.querySelector("h3").textContent = `${event.isClear ? "Event" : "Weak event"} ${index + 1}: ${sentence}`;
    drawPictures(this.why.lastElementChild, this.series, event);
  }

  redraw() {
    this.timeline.draw();
    if (this.explained !== undefined) this.explain(this.explained);
  }
}

const views = new Map();

const sections = [...document.querySelectorAll("section")];

/** A machine's numbers are unpacked only when it is first opened. */
function draw(section) {
  if (views.has(section)) views.get(section).redraw();
  else if (section.matches(".subject")) views.set(section, new SubjectView(section));
}

/** Shows the section that the address names, and returns it. */
function route() {
  const wanted = sections.find((section) => `#${section.id}` === location.hash.split("/")[0]) ?? sections[0];
  for (const section of sections) section.hidden = section !== wanted;
  draw(wanted);
  return wanted;
}

function arrive() {
  const view = views.get(route()), index = location.hash.split("/event-")[1] - 1;
  scrollTo(0, 0);
  if (view?.buttons[index]) view.choose(index);
}

history.scrollRestoration = "manual";
arrive();
addEventListener("hashchange", arrive);
// A scroll bar that comes or goes changes the width too, without a resize event.
let drawnWidth = document.body.clientWidth;
new ResizeObserver(() => {
  if (drawnWidth === document.body.clientWidth) return;
  drawnWidth = document.body.clientWidth;
  requestAnimationFrame(() => isPrinting() || route());
}).observe(document.body);
