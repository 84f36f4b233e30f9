// Joins the list of events to the charts, and a fleet's overview to its machines.

class SubjectView {
  constructor(section) {
    this.series = new Series(JSON.parse(section.querySelector("script").textContent));
    this.buttons = [...section.querySelectorAll(".event")];
    [this.signals, this.why] = [".signals", ".why"].map((name) => section.querySelector(name));
    this.buttons.forEach((button, index) => {
      this.series.events[index].isClear = button.classList.contains("clear");
      button.onclick = () => this.choose(index);
    });
    this.timeline = new Timeline(this.signals, this.series);
    if (this.series.events[0]?.isClear) this.explain(0);
  }

  choose(index) {
    const { view, lanes } = this.series.events[index];
    this.buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === index));
    this.timeline.show(view, lanes);
    this.explain(index);
    const { top } = this.signals.getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) this.signals.scrollIntoView();
  }

  explain(index) {
    const event = this.series.events[(this.explained = index)];
    const sentence = this.buttons[index].querySelector(".sentence").textContent;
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

/** A machine's numbers are unpacked only when it is first opened. */
function route() {
  const sections = [...document.querySelectorAll("section")];
  const wanted = sections.find((section) => `#${section.id}` === location.hash) ?? sections[0];
  for (const section of sections) section.hidden = section !== wanted;
  if (views.has(wanted)) views.get(wanted).redraw();
  else if (wanted.matches(".subject")) views.set(wanted, new SubjectView(wanted));
}

route();
addEventListener("hashchange", () => {
  route();
  scrollTo(0, 0);
});
// A scroll bar that comes or goes changes the width too, without a resize event.
let drawnWidth = document.body.clientWidth;
new ResizeObserver(() => {
  if (drawnWidth === document.body.clientWidth) return;
  drawnWidth = document.body.clientWidth;
  requestAnimationFrame(route);
}).observe(document.body);
