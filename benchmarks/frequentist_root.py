"""The RooFit and RooStats side of frequentist.py. It reads JSON, and prints JSON last."""

import json
import sys
import time

import numpy as np
import ROOT
from ROOT import RooFit, RooStats


def seconds_of(calculator):
    """Of a second run, since the first loads libraries."""
    toys = calculator.toys
    calculator.SetToys(2, 2 * bool(toys[1]))
    calculator.GetHypoTest()
    calculator.SetToys(*toys)
    start = time.perf_counter()
    result = calculator.GetHypoTest()
    return time.perf_counter() - start, result


def hypothesis(config, value):
    other, poi = config.Clone(f"at {value}"), config.GetParametersOfInterest().first()
    poi.setVal(value)
    other.SetSnapshot(ROOT.RooArgSet(poi))
    return other


def spectrum(counts, truth, ranges, errors, toys):
    space = ROOT.RooWorkspace()
    space.factory("x[0, 10]").setBins(len(counts))
    for name, (lower, upper) in ranges.items():
        space.factory(f"{name}[{truth[name]}, {lower}, {upper}]")
    # Minuit stays on a limit at which it starts. The one-sided statistic stands in for that one.
    space["signal"].setMin(-100)
    for name, error in errors.items():
        space.factory(f"Gaussian::on_{name}(seen_{name}[{truth[name]}, -10, 20], {name}, {error})")
        space[f"seen_{name}"].setConstant()
    space.factory("Exponential::fall(x, expr::rate('-1 / slope', slope))")
    space.factory("SUM::events(signal * Gaussian::line(x, peak, width), background * fall)")
    space.factory("PROD::model(events, on_peak, on_width)")
    data = ROOT.RooDataHist.from_numpy(np.array(counts, float), [space["x"]])
    statistic = RooStats.ProfileLikelihoodTestStat(space["model"])
    statistic.SetOneSidedDiscovery(True)
    statistic.SetStrategy(0)
    statistic.SetReuseNLL(True)
    space["signal"].setVal(0)
    null = ROOT.RooArgSet(space["signal"]).snapshot()
    observed = statistic.Evaluate(data, null)
    space["signal"].setVal(0)
    space["signal"].setConstant()
    space["model"].fitTo(data, PrintLevel=-1)
    space["signal"].setConstant(False)
    fitted = {name: space[name].getVal() for name in ranges}
    start, rng, found = time.perf_counter(), np.random.default_rng(1), []
    for _ in range(toys):
        for name, value in fitted.items():
            space[name].setVal(value)
        for name, error in errors.items():
            space[f"seen_{name}"].setVal(rng.normal(fitted[name], error))
        toy = space["events"].generateBinned(space["x"], Extended=True)
        found.append(statistic.Evaluate(toy, null))
    return {"seconds": time.perf_counter() - start, "p": np.mean(np.array(found) >= observed)}


def histogram(name, values):
    made = ROOT.TH1D(name, name, len(values), 0, len(values))
    ROOT.SetOwnership(made, False)
    for index, value in enumerate(values, 1):
        made.SetBinContent(index, value)
    return made


def workspace(spec, mu, toys):
    """For workspaces of normsys, normfactor and lumi modifiers."""
    factory, settings = RooStats.HistFactory, spec["measurements"][0]["config"]
    given = {entry["name"]: entry for entry in settings["parameters"]}
    observed = {entry["name"]: entry["data"] for entry in spec["observations"]}
    measurement = factory.Measurement("measurement")
    measurement.SetPOI(settings["poi"])
    measurement.SetLumi(1.0)
    measurement.SetLumiRelErr(given["lumi"]["sigmas"][0])
    for own in spec["channels"]:
        channel = factory.Channel(own["name"])
        channel.SetData(histogram(own["name"], observed[own["name"]]))
        for part in own["samples"]:
            sample = factory.Sample(part["name"])
            sample.SetHisto(histogram(own["name"] + part["name"], part["data"]))
            sample.SetNormalizeByTheory(any(m["type"] == "lumi" for m in part["modifiers"]))
            for m in part["modifiers"]:
                if m["type"] == "normsys":
                    sample.AddOverallSys(m["name"], m["data"]["lo"], m["data"]["hi"])
                elif m["type"] == "normfactor":
                    sample.AddNormFactor(m["name"], 1, *given[m["name"]]["bounds"][0])
                elif m["type"] != "lumi":
                    raise ValueError(f"A {m['type']} is not translated.")
            channel.AddSample(sample)
        measurement.AddChannel(channel)
    space = factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)
    config = space["ModelConfig"]
    background, signal = hypothesis(config, 0), hypothesis(config, mu)
    calculator = RooStats.FrequentistCalculator(space["obsData"], background, signal)
    statistic = RooStats.ProfileLikelihoodTestStat(config.GetPdf())
    statistic.SetOneSided(True)
    statistic.SetStrategy(0)
    statistic.SetReuseNLL(True)
    calculator.GetTestStatSampler().SetTestStatistic(statistic)
    calculator.GetTestStatSampler().SetGenerateBinned(True)
    calculator.toys = toys, toys
    seconds, result = seconds_of(calculator)
    result.SetBackgroundAsAlt(True)
    return {"seconds": seconds, "cls": result.CLs()}


def z_peak(masses, ranges, window):
    def fit():
        space = ROOT.RooWorkspace()
        space.factory(f"x[{window[0]}, {window[1]}]")
        for (name, ends), start in zip(
            ranges.items(), [8000, 2000, 91, 2, 30, 1.5, 3], strict=True
        ):
            space.factory(f"{name}[{start}, {ends[0]}, {ends[1]}]")
        space.factory("Exponential::fall(x, expr::rate('-1 / tau', tau))")
        space.factory(
            "SUM::model(signal * CBShape::line(x, m, sigma, alpha, n), background * fall)"
        )
        data = ROOT.RooDataSet.from_numpy({"x": np.array(masses)}, [space["x"]])
        start = time.perf_counter()
        space["model"].fitTo(data, Minos=True, PrintLevel=-1)
        return time.perf_counter() - start, space["m"].getVal()

    first, mass = fit()
    return {"first": first, "again": min(fit()[0] for _ in range(3)), "m": mass}


if __name__ == "__main__":
    ROOT.RooMsgService.instance().setGlobalKillBelow(RooFit.FATAL)
    ROOT.Math.MinimizerOptions.SetDefaultPrintLevel(-1)
    part = {"spectrum": spectrum, "workspace": workspace, "z_peak": z_peak}[sys.argv[1]]
    print("\n" + json.dumps(part(**json.load(sys.stdin))), flush=True)
