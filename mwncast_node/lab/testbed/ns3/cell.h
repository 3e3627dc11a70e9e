// The stations of one ad hoc 802.11 channel in ns-3, with links that deliver what a table says.
#pragma once
#include <ns3/core-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
#include <ns3/propagation-module.h>
#include <ns3/wifi-module.h>

#include <cmath>
#include <functional>
#include <iostream>
#include <map>
#include <vector>

class Cell {
public:
    ns3::NetDeviceContainer devices;

    // Reads what `describe` in channel.py writes. `onDrop` is given the station whose queue drops a frame.
    Cell(std::istream& input, std::function<void(int)> onDrop) : onDrop(onDrop)
    {
        int megabits, stations, changes;
        uint64_t seed;
        input >> megabits >> fading >> seed >> referenceBytes >> stations >> changes;
        for (Change change; changes-- && input >> change.from >> change.to >> change.at >> change.prp;)
            schedule.push_back(change);
        NS_ABORT_MSG_UNLESS(input, "cannot read the description of the cell");
        ns3::RngSeedManager::SetRun(seed);
        dsss = megabits < 6;
        mode = ns3::WifiMode((dsss ? "DsssRate" : "OfdmRate") + std::to_string(megabits) + "Mbps");
        nodes.Create(stations);
        ns3::MobilityHelper().Install(nodes);
        InstallRadios();
        using Frame = ns3::Ptr<const ns3::WifiMpdu>;
        for (int index = 0; index < stations; index++)
            QueueOf(index)->TraceConnectWithoutContext(
                "Expired", ns3::Callback<void, Frame>([onDrop, index](Frame) { onDrop(index); }));
        for (const Change& change : schedule)
            if (change.at <= 0)
                Apply(change);
    }

    ns3::Ptr<ns3::WifiNetDevice> Station(int index) const
    {
        return ns3::DynamicCast<ns3::WifiNetDevice>(devices.Get(index));
    }

    // The times of the links' changes count from now.
    void StartTimedEvents()
    {
        for (const Change& change : schedule)
            if (change.at > 0)
                ns3::Simulator::Schedule(ns3::Seconds(change.at), [this, change] { Apply(change); });
    }

    void Send(int index, ns3::Ptr<ns3::Packet> packet, const ns3::Address& to, uint16_t protocol)
    {
        // No trace fires when a full queue refuses a frame.
        uint32_t before = QueueOf(index)->GetTotalReceivedPackets();
        Station(index)->Send(packet, to, protocol);
        if (QueueOf(index)->GetTotalReceivedPackets() == before)
            onDrop(index);
    }

private:
    struct Change {
        int from, to;
        double at, prp;
    };

    // Only the ratio of signal to noise decides errors. With this much noise, even a weak link in a deep fade
    // is well above the thresholds for sensing, so that all listed pairs sense each other.
    static constexpr double NOISE_FIGURE_DB = 70, POWER_DBM = 20, SENSED_DBM = -90, NO_LINK_DB = 1000;

    std::function<void(int)> onDrop;
    bool fading, dsss;
    int referenceBytes;
    ns3::WifiMode mode;
    ns3::NodeContainer nodes;
    std::vector<Change> schedule;
    std::map<double, double> snrByPrp;
    std::vector<std::pair<double, double>> curve;
    ns3::Ptr<ns3::MatrixPropagationLossModel> losses = ns3::CreateObject<ns3::MatrixPropagationLossModel>();
    ns3::Ptr<ns3::ErrorRateModel> errors = ns3::CreateObject<ns3::NistErrorRateModel>();

    ns3::Ptr<ns3::WifiMacQueue> QueueOf(int index) const
    {
        return Station(index)->GetMac()->GetTxop()->GetWifiMacQueue();
    }

    void InstallRadios()
    {
        using namespace ns3;
        losses->SetDefaultLoss(NO_LINK_DB);
        if (fading) {
            auto rayleigh = CreateObject<NakagamiPropagationLossModel>();
            for (const char* shape : {"m0", "m1", "m2"})
                rayleigh->SetAttribute(shape, DoubleValue(1));
            losses->SetNext(rayleigh);
        }
        auto channel = CreateObject<YansWifiChannel>();
        channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
        channel->SetPropagationLossModel(losses);

        YansWifiPhyHelper radio;
        radio.SetChannel(channel);
        radio.SetErrorRateModel(errors->GetInstanceTypeId().GetName());
        // Links at 1 and 2 Mbit/s work at ratios that this model would not let a receiver lock on to.
        radio.DisablePreambleDetectionModel();
        const std::map<std::string, double> levels = {
            {"TxPowerStart", POWER_DBM},   {"TxPowerEnd", POWER_DBM},      {"RxNoiseFigure", NOISE_FIGURE_DB},
            {"RxSensitivity", SENSED_DBM}, {"CcaEdThreshold", SENSED_DBM},
        };
        for (const auto& [name, level] : levels)
            radio.Set(name, DoubleValue(level));

        WifiMacHelper adHoc;
        adHoc.SetType("ns3::AdhocWifiMac");
        WifiHelper wifi;
        wifi.SetStandard(dsss ? WIFI_STANDARD_80211b : WIFI_STANDARD_80211a);
        WifiModeValue only(mode);
        wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "NonUnicastMode", only, "DataMode", only,
                                     "ControlMode", only);
        devices = wifi.Install(radio, adHoc, nodes);
    }

    void Apply(const Change& change)
    {
        // ns-3 takes the noise over 20 MHz, even on 802.11b's channels of 22.
        constexpr double THERMAL_WATTS = 1.380649e-23 * 290 * 20e6;
        double noise = ns3::WToDbm(THERMAL_WATTS) + NOISE_FIGURE_DB;
        double loss = change.prp > 0 ? POWER_DBM - noise - ns3::RatioToDb(MeanSnr(change.prp)) : NO_LINK_DB;
        losses->SetLoss(nodes.Get(change.from)->GetObject<ns3::MobilityModel>(),
                        nodes.Get(change.to)->GetObject<ns3::MobilityModel>(), loss, false);
    }

    double Delivered(double snr) const
    {
        // Far below any usable ratio, ns-3's approximation for 2 Mbit/s is no longer a probability.
        if (snr < 0.05)
            return 0;
        ns3::WifiTxVector sentAs;
        sentAs.SetChannelWidth(dsss ? 22 : 20);
        sentAs.SetMode(mode);
        return errors->GetChunkSuccessRate(mode, sentAs, snr, 8 * referenceBytes);
    }

    // The mean of `Delivered` over Rayleigh fading, in steps of a fiftieth of a decibel.
    double DeliveredWithFading(double mean)
    {
        if (curve.empty())
            for (double snr = 0.05; snr < 1e4; snr *= 1.0046)
                curve.emplace_back(snr, Delivered(snr));
        double share = 0, before = 0;
        for (auto [snr, delivered] : curve) {
            share += (delivered - before) * std::exp(-snr / mean);
            before = delivered;
        }
        return share;
    }

    double MeanSnr(double prp)
    {
        if (prp >= 1 && !fading)
            return 2 * MeanSnr(1 - 1e-9);
        if (!snrByPrp.count(prp)) {
            double weak = 1e-3, strong = 1e6;
            while (strong / weak > 1.0001) {
                double snr = std::sqrt(weak * strong);
                if ((fading ? DeliveredWithFading(snr) : Delivered(snr)) < prp)
                    weak = snr;
                else
                    strong = snr;
            }
            snrByPrp[prp] = strong;
        }
        return snrByPrp[prp];
    }
};
