// Watches rows from standard input with an exported monitor. Needs libtorch and nothing else.
//
//   monitor monitor.pt < rows.csv
//
// A row is a line of numbers apart by commas, in the order of the model's channels. An empty cell or "nan" is
// a missing value, and the line "gap" says that rows were lost. Each event gives a line when it opens and one
// when it closes, with tabs between its id, state, kind, row, strength and channels.

#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/script.h>

#include <cmath>
#include <iostream>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

// The places of the fields in a record of `events()`.
enum Field { kId, kState, kKind, kRow, kStartRow, kScore, kStrength, kChannels };

static std::vector<double> numbers_in(const std::string& line, size_t n_channels) {
  std::vector<double> values;
  std::istringstream cells(line + ',');
  for (std::string cell; std::getline(cells, cell, ',');) {
    cell.erase(cell.find_last_not_of(' ') + 1);
    char* rest = cell.data();
    values.push_back(cell.empty() ? NAN : std::strtod(cell.c_str(), &rest));
    if (*rest != '\0') throw std::invalid_argument("\"" + cell + "\" is not a number");
  }
  if (values.size() != n_channels) {
    throw std::invalid_argument("it has " + std::to_string(values.size()) + " fields, not " +
                                std::to_string(n_channels));
  }
  return values;
}

static void print_events(torch::jit::Module& monitor) {
  const c10::IValue events = monitor.run_method("events");
  for (const c10::IValue& event : events.toListRef()) {
    const auto& fields = event.toTupleRef().elements();
    for (Field text : {kId, kState, kKind}) std::cout << fields[text].toStringRef() << '\t';
    std::cout << fields[kRow].toInt() << '\t' << fields[kStrength].toDouble();
    for (const c10::IValue& channel : fields[kChannels].toListRef()) std::cout << '\t' << channel.toStringRef();
    std::cout << std::endl;
  }
}

static void watch(const char* path) {
  c10::InferenceMode no_gradients;
  torch::jit::setGraphExecutorOptimize(false);  // The optimiser would hold up the first rows for seconds.
  torch::jit::Module monitor = torch::jit::load(path);
  const size_t n_channels = monitor.attr("n_channels").toInt();

  int64_t number = 0;
  for (std::string line; std::getline(std::cin, line);) {
    ++number;
    line.erase(line.find_last_not_of('\r') + 1);
    try {
      if (line == "gap") {
        monitor.run_method("gap");
      } else {
        // `step` also returns the latest score, and a flag for each channel that an open event names.
        monitor.run_method("step", torch::tensor(numbers_in(line, n_channels), torch::kFloat64));
      }
    } catch (const std::invalid_argument& error) {
      std::cerr << "skipped line " << number << ": " << error.what() << '\n';
    }
    print_events(monitor);
  }
}

int main(int argc, char** argv) {
  if (argc != 2) {
    std::cerr << "usage: " << argv[0] << " monitor.pt < rows.csv\n";
    return 2;
  }
  try {
    watch(argv[1]);
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
  }
  return 0;
}
