const slider = document.getElementById("time");
if (slider) {
  const frames = [...document.querySelectorAll("#frames img")];
  const show = () => {
    frames.forEach((frame, i) => (frame.hidden = i !== slider.valueAsNumber));
    const text = frames[slider.valueAsNumber].dataset.text;
    document.getElementById("moment").textContent = text;
    slider.setAttribute("aria-valuetext", text);
  };
  slider.addEventListener("input", show);
  slider.hidden = false;
  show();
}
