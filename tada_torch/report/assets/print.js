// Charts keep the width that they were drawn at, and no script runs once the paper's is known.
// So the page is first laid out at a width that fits any sheet, with everything unfolded.

let unfolded = [];

addEventListener("beforeprint", () => {
  if (isPrinting()) return;
  document.body.classList.add("printing");
  unfolded = [...document.querySelectorAll("details:not([open])")];
  for (const details of unfolded) details.open = true;
  if (route().id !== "fleet") return;
  // Paper has no links, so the machines follow their overview.
  for (const section of sections) {
    section.hidden = false;
    draw(section);
  }
});

addEventListener("afterprint", () => {
  document.body.classList.remove("printing");
  for (const details of unfolded) details.open = false;
  route();
});
