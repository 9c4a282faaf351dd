<!DOCTYPE m0 SYSTEM "mixed.dtd">
<m0>one <m1 id="a">two <m2 to="a a">three</m2><!--c--></m1> four <m13/></m0>
