"""The built-in genes of proliferation and of cell death.

The sets are those that moscot scores, so that priors can be compared, and the symbols are taken from its tables.
A gene that has been renamed is listed under both symbols.

- The G1/S and G2/M genes of Tirosh et al. (2016), Science 352:189. The mouse genes have the same symbols.
- HALLMARK_APOPTOSIS for human and HALLMARK_P53_PATHWAY for mouse, from MSigDB: Liberzon et al. (2015), Cell Systems
  1:417; © Broad Institute, MIT and the Regents of the University of California, CC BY 4.0.
"""

from __future__ import annotations

from timo_sc._core.arrays import Ints

from .genes import Genes
from .messages import NotFoundError, listing, note, warn

_CELL_CYCLE = """
ANLN ANP32E ATAD2 AURKA AURKB BIRC5 BLM BRIP1 BUB1 CASP8AP2 CBX5 CCNB2 CCNE2 CDC20 CDC25C CDC45 CDC6 CDCA2 CDCA3
CDCA7 CDCA8 CDK1 CENPA CENPE CENPF CENPU CHAF1B CKAP2 CKAP2L CKAP5 CKS1B CKS2 CLSPN CTCF DLGAP5 DSCC1 DTL E2F8 ECT2
EXO1 FAM64A FEN1 G2E3 GAS2L3 GINS2 GMNN GTSE1 HELLS HJURP HMGB2 HMMR HN1 JPT1 KIF11 KIF20B KIF23 KIF2C LBR MCM2 MCM4
MCM5 MCM6 MKI67 MLF1IP MSH2 NASP NCAPD2 NDC80 NEK2 NUF2 NUSAP1 PCNA PIMREG POLA1 POLD3 PRIM1 PSRC1 RAD51 RAD51AP1
RANGAP1 RFC2 RPA2 RRM1 RRM2 SLBP SMC4 TACC3 TIPIN TMPO TOP2A TPX2 TTK TUBB4B TYMS UBE2C UBR7 UHRF1 UNG USP1 WDR76
"""
_HUMAN_APOPTOSIS = """
ADD1 AIFM3 ANKH ANXA1 APP ATF3 AVPR1A BAX BCAP31 BCL10 BCL2L1 BCL2L10 BCL2L11 BCL2L2 BGN BID BIK BIRC3 BMF BMP2
BNIP3L BRCA1 BTG2 BTG3 CASP1 CASP2 CASP3 CASP4 CASP6 CASP7 CASP8 CASP9 CAV1 CCNA1 CCND1 CCND2 CD14 CD2 CD38 CD44
CD69 CDC25B CDK2 CDKN1A CDKN1B CFLAR CLU CREBBP CTH CTNNB1 CYLD DAP DAP3 DCN DDIT3 DFFA DIABLO DNAJA1 DNAJC3 DNM1L
DPYD EBP EGR3 EMP1 ENO2 ERBB2 ERBB3 EREG ETF1 F2 F2R FAS FASLG FDXR FEZ1 GADD45A GADD45B GCH1 GNA15 GPX1 GPX3 GPX4
GSN GSR GSTM1 GUCY2D H1-0 H1F0 HGF HMGB2 HMOX1 HSPB1 IER3 IFITM3 IFNB1 IFNGR1 IGF2R IGFBP6 IL18 IL1A IL1B IL6 IRF1
ISG20 JUN KRT18 LEF1 LGALS3 LMNA LPPR4 LUM MADD MCL1 MGMT MMP2 NEDD9 NEFH PAK1 PDCD4 PDGFRB PEA15 PLAT PLCB2 PLPPR4
PMAIP1 PPP2R5B PPP3R1 PPT1 PRF1 PSEN1 PSEN2 PTK2 RARA RELA RETSAT RHOB RHOT2 RNASEL ROCK1 SAT1 SATB1 SC5D SLC20A1
SMAD7 SOD1 SOD2 SPTAN1 SQSTM1 TAP1 TGFB2 TGFBR3 TIMP1 TIMP2 TIMP3 TNF TNFRSF12A TNFSF10 TOP2A TSPO TXNIP VDAC2 WEE1
XIAP
"""
_MOUSE_P53 = """
Abat Abcc5 Abhd4 Acvr1b Ada Adck3 Aen Ak1 Alox8 Ankra2 Apaf1 App Atf3 Baiap2 Bak1 Bax Blcap Bmp2 Btg1 Btg2 Casp1
Ccnd2 Ccnd3 Ccng1 Ccnk Ccp110 Cd81 Cd82 Cdh13 Cdk5r1 Cdkn1a Cdkn2a Cdkn2aip Cdkn2b Cebpa Cgrrf1 Clca2 Coq8a Csrnp2
Ctsd Ctsf Cyfip2 Dcxr Ddb2 Ddit3 Ddit4 Def6 Dgka Dnttip2 Dram1 Ei24 Elp1 Epha2 Ephx1 Eps8l2 Ercc5 F2r Fam162a Fas
Fbxw7 Fdxr Fgf13 Fos Foxo3 Fuca1 Gadd45a Gls2 Gm2a Gnb2l1 Gpx2 H1f2 H2afj H2aj Hbegf Hdac3 Hexim1 Hint1 Hist1h1c
Hist3h2a Hmox1 Hras Hspa4l Ier3 Ier5 Ikbkap Il1a Inhbb Ip6k2 Irag2 Irak1 Iscu Itgb4 Jag2 Jun Kif13b Klf4 Klk8 Krt17
Ldhb Lif Lrmp Mapkapk3 Mdm2 Mknk2 Mxd1 Mxd4 Ndrg1 Nhlh2 Ninj1 Nol8 Notch1 Nudt15 Nupr1 Osgin1 Pcna Pdgfa Perp Phlda3
Plk2 Plk3 Plxnb2 Pmm1 Polh Pom121 Ppm1d Ppp1r15a Prkab1 Prmt2 Procr Ptpn14 Ptpre Rab40c Rack1 Rad51c Rad9a Ralgds
Rap2b Rb1 Rchy1 Retsat Rgs16 Rhbdf2 Rnf19b Rpl18 Rps12 Rps27l Rrad Rrp8 Rxra S100a10 S100a4 Sat1 Sdc1 Sec61a1
Serpinb5 Sertad3 Sesn1 Sfn Slc19a2 Slc35d1 Slc3a2 Slc7a11 Socs1 Sp1 Sphk1 St14 Steap3 Stom Tap1 Tax1bp3 Tcn2 Tgfa
Tgfb1 Tm4sf1 Tm7sf3 Tnni1 Tob1 Tpd52l1 Tprkb Traf4 Trafd1 Triap1 Trib3 Trp53 Trp63 Tsc22d1 Tspyl2 Txnip Upp1 Vamp8
Vdr Vwa5a Wrap73 Wwp1 Xpc Zbtb16 Zfp365 Zfp36l1 Zmat3
"""
GENE_SETS = {
    "human": {"proliferation": _CELL_CYCLE.split(), "apoptosis": _HUMAN_APOPTOSIS.split()},
    "mouse": {"proliferation": [gene.capitalize() for gene in _CELL_CYCLE.split()], "apoptosis": _MOUSE_P53.split()},
}
_FEWEST = 5
_USUAL_SHARE = 0.25  # below this, the genes have probably been filtered


def find(genes: Genes, kinds: list[str], organism: str | None) -> dict[str, Ints]:
    """Give the positions of the built-in genes of each kind. Some are absent from any data, which goes unsaid."""
    if not kinds:
        return {}
    sets = GENE_SETS[organism or _organism(genes)]
    found = {kind: genes.find(sets[kind], complain=False) for kind in kinds}
    scarce = [kind for kind in kinds if len(found[kind]) < _USUAL_SHARE * len(sets[kind])]
    if scarce:
        counts = " and ".join(f"{len(found[kind])} of the {len(sets[kind])} built-in {kind} genes" for kind in scarce)
        remedy = genes.whereabouts(sets[scarce[0]], more_than=len(found[scarce[0]]))
        remedy = remedy or "Use all genes, by their symbols, or pass your own as `proliferation` and `apoptosis`."
        if any(len(found[kind]) < _FEWEST for kind in scarce):
            raise NotFoundError(f"Only {counts} are there, too few for a score. {remedy}")
        warn(f"Only {counts} are there, so the prior is noisy. {remedy}")
    return found


def _organism(genes: Genes) -> str:
    """Tell the organism by how the cell-cycle genes are spelt."""
    names = set(genes.names)
    counts = {organism: len(names.intersection(sets["proliferation"])) for organism, sets in GENE_SETS.items()}
    spelt = [organism for organism, count in counts.items() if count]
    if len(spelt) != 1:
        raise NotFoundError(
            f"Cannot tell the organism from genes named like {listing(genes.names[:3])}. Pass `organism='human'` "
            "or `'mouse'`, or your own genes as `proliferation` and `apoptosis`. "
            f"{genes.whereabouts(_CELL_CYCLE.split(), more_than=sum(counts.values()))}".strip()
        )
    note(f"using the built-in {spelt[0]} genes")
    return spelt[0]
