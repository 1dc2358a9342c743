"""What a script may say to OpenDSS. Whatever these lists don't name never reaches it.

A script is a program: it can run others, load libraries and write files. The lists hold only what
describes a circuit, so a command or property that a later OpenDSS adds is passed over too.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands whose arguments are only names and numbers.
PLAIN_COMMANDS = _names("calcvoltagebases setkvbase makebuslist reprocessbuses allocateloads setloadandgenkv")
# These change the circuit, so passing over them would give another one.
REFUSED_COMMANDS = _names("makeposseq remove reconductor rephase distribute estimate")

OPTIONS = _names("""
    voltagebases defaultbasefrequency basefrequency frequency earthmodel longlinecorrection cktmodel
    loadmodel loadmult genmult allocationfactors cfactors numallociterations %normal normvminpu normvmaxpu
    controlmode maxcontroliter maxiterations miniterations tolerance algorithm
""")

CLASSES = _names("""
    linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata tsdata
    linespacing linegeometry xfmrcode line vsource load transformer regcontrol capacitor reactor
    capcontrol fault generator storage relay recloser fuse swtcontrol pvsystem autotrans invcontrol
    energymeter sensor
""")

PROPERTIES = _names("""
    %charge %cutin %cutout %discharge %effcharge %effdischarge %error %fuel %idlingkvar %idlingkw %imag
    %kwrated %loadloss %mag %mean %noloadloss %pminkvarmax %pminnovars %pmpp %r %reserve %rs %seriesrl
    %stddev %stored %x 3phaselosses 46%pickup 46baseamps 46isqt 47%pickup activepchangetolerance
    allocationfactor amplimit amplimitgain angle argrahiv argralowv avgwindowlen b0 b1 balanced band bank
    basefreq basekv basemva breakertime bus bus1 bus2 buses c0 c1 c_array caidi capacitor capradius
    cfactor chargetrigger class clear cmatrix cncable cncables cogen combimode cond conn conns controlmode
    controlmodel controlsignal core ctphase ctprim ctratio cuf currents custinterrupts cvrcurve cvrvars
    cvrwatts d daily dbvmax dbvmin deadtime delay delayoff deltadirection deltap_factor deltaq_factor
    derlist diacable diains diam diashield diastrand dischargetrigger dispmode dispvalue distreverse
    doc_delayinner doc_p1blocking doc_phasecurveinner doc_phasetripinner doc_tdphaseinner
    doc_tiltanglehigh doc_tiltanglelow doc_tripsettinghigh doc_tripsettinglow doc_tripsettingmag duty
    dutystart dynreacavgwindowlen earthmodel effcurve element emergamps emerghkva enabled epsr faultrate
    flrise forceon frequency fuelkwh fusecurve geometry gmatrix gmrac gmrstrand gmrunits groundcurve
    grounddelayed groundfast groundinst groundtrip growth h harm harmonic hour hsrise hysteresis_offset
    inslayer int_duration int_rate interpolation interval inversetime irradiance isc1 isc3 k kp kron kv
    kva kvaemerg kvanormal kvar kvarmax kvarmaxabs kvars kvas kvbase kvdc kvs kw kwh kwhdays kwhrated
    kwhstored kwrated kws lcurve ldc_z leadlag length like limitcurrent linecode linelosses linetype lmh
    localonly lock losses lpftau m mask maxkvar maxtap maxtapchange mean mground minamps minkvar mintap
    minterval mode model monbus monbusesvbase monitoredobj monitoredterm monvoltagecalc mphase mult mva
    mvasc1 mvasc3 n nconds neutral normal normamps normhkva nphases npts numcust numfast numharm numsteps
    numtaps offsetting onsetting ontime option overtrip overvoltcurve p-tcurve parallel pbase pctminkvar
    pctperm peakcurrent pf pfpriority phasecurve phasedelayed phasefast phaseinst phases phasetrip pitol
    pmax pmpp pmult points ppm_antifloat price ptphase ptratio pu puxharm puz0 puz1 puz2 puzideal pvfactor
    pvsystemlist qbase qmax qmult r r0 r1 rac radius radunits ratedcurrent rateofchangemode ratings rcurve
    rdc rdcohms recloseintervals reduce refreactivepower refuel relweight remoteptratio repair reset rev_z
    revband revdelay reversible revneutral revr revthreshold revvreg revx rg rho risefalllimit rmatrix
    rneut rp rstrand runits safemode safevoltage saidi saifi saifikw scantype seasons seqlosses sequence
    shots sinterval spacing spectrum state states status stddev sub subname switch switchedobj
    switchedterm t_array tap tapdelay tapelap tapelayer tapnum taps tapwinding tdaily tdgrdelayed tdgrfast
    tdground tdphase tdphdelayed tdphfast tduty temp temperature temporary terminal thermal timechargetrig
    transformer tscable tscables tyearly type undertrip undervoltcurve units useactual usefuel
    varchangetolerance varfollowinverter variable vbaselosses vbus vlimit vlowpu vmax vmaxpu vmin
    vminemerg vminnorm vminpu voltage_curvex_ref voltagechangetolerance voltoverride voltwatt_curve
    voltwattch_curve voltwattyaxis vpu vreg vsetpoint vv_refreactivepower vvc_curve1 wattpf_curve
    wattpriority wattvar_curve wdg wdgcurrents weight winding windings wire wires x x0 x0r0 x1 x12 x13
    x1r1 x23 xarray xd xdp xdpp xfkva xfmrcode xfmrlosses xg xhl xht xhx xl xlt xmatrix xneut xrconst xrdp
    xrharm xscale xscarray xshift xxt y yarray year yearly yscale yshift z z0 z0ang z0mag z1 z1ang z1mag
    z2 zipv zonelist
""")
FILE_PROPERTIES = _names("csvfile pqcsvfile sngfile dblfile")  # these are given a copy of the file
LIBRARY_PROPERTIES = _names("usermodel shaftmodel dynadll")  # never allowed, and worth a warning

# `action` saves files in some classes. In these it takes only values with the given first letters.
ACTIONS = {"loadshape": "n", "swtcontrol": "oc", "fuse": "oc", "relay": "oct", "recloser": "oct"}
